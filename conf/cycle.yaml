defaults:
  - launch
  - /latentda/analysis.request.SharedSettings@_here_
  - _self_
  - model: circle
  - observation: circle
  - vae: circle
  - optimizer: null
  - scheduler: null
  - callbacks: null
  - procedure: default
  - filter: single_clima
  - filter@baselines.no_da: no_da
  - filter@baselines.etkf: etkf
  - filter@baselines.etkf_debiased: etkf_debiased
  - errors: robust
  - trainer: cycle
  - logger: wandb
  - experiment: stationary
  - optional tuning: ${experiment}_${filter}
  - optional tuning@_global_: ${experiment}_${filter}_${errors}
  - sweep: null
  - search: null
  - budget: null
  - override hydra/job_logging: stdout

name: ${hydra:runtime.choices.experiment}
steps: 500
spin_up: 0
window: 1
ensemble:
  size: 64
  initial: null
  centred_noise: false
replicates:
  climatologies: 7
  runs: 7
observations: null
anomalies: null
time:
  start: null
  stop: null
  step: null
start: 0
parameters: null
forecast:
  lead: null
  every: 1
smoother:
  lag: 0
diagnostics: false
store:
  every: 1
cache: outputs/cache
objective: crps.forecast.state
