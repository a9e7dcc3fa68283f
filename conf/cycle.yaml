defaults:
  - launch
  - /latentda/commands.cycle.CycleJob@_here_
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
cache: outputs/cache
