defaults:
  - launch
  - observed
  - _self_
  - model: circle
  - observation: circle
  - vae: circle
  - procedure: default
  - filter: single_clima
  - filter@baselines.no_da: no_da
  - filter@baselines.etkf: etkf
  - filter@baselines.etkf_debiased: etkf_debiased
  - errors: stated
  - trainer: cycle
  - logger: wandb
  - experiment: stationary
  - optional tuning: ${experiment}_${filter}
  - optional tuning@_global_: ${experiment}_${filter}_${errors}
  - sweep: null
  - budget: null
  - override hydra/job_logging: stdout

name: ${hydra:runtime.choices.experiment}
seed: 0
steps: 500
spin_up: 0
window: 1  # Observation times for each analysis.
ensemble:
  size: 64
  initial: null  # With real observations: a file of the members at step `start`. By default the model draws them.
replicates:
  climatologies: 7
  runs: 7
observations: null  # Real ones, in place of a twin: a table, or a function that returns a list of Observations.
anomalies: null  # For enoi and hybrid, in place of a twin's own archive: states to take about their mean.
mesh: null
time:  # With these, observations are placed by position and date.
  start: null
  stop: null
  step: null
start: 0
withhold: 0.0
quality:
  gross: true
  sigma: null
  inflate: false
superobservations: false
diagnostics: false
store:
  every: 1
cache: outputs/cache
