defaults:
  - launch
  - _self_
  - model: circle
  - observation: circle
  - vae: circle
  - procedure: default
  - filter: single_clima
  - filter@baselines.no_da: no_da
  - filter@baselines.etkf: etkf
  - filter@baselines.etkf_debiased: etkf_debiased
  - trainer: cycle
  - logger: wandb
  - experiment: stationary
  - optional tuning: ${experiment}_${filter}
  - sweep: null
  - override hydra/job_logging: stdout

name: ${hydra:runtime.choices.experiment}
seed: 0
steps: 500
spin_up: 0
ensemble:
  size: 64
replicates:
  climatologies: 7
  runs: 7
cache: outputs/cache
