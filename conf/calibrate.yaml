defaults:
  - launch
  - observed
  - model: external
  - state: none
  - procedure: default
  - filter: letkf
  - errors: robust
  - parallel: none
  - trainer: cycle
  - logger: wandb
  - _self_
  - experiment: calibration
  - optional tuning: ${experiment}_${filter}
  - search: null
  - override hydra/job_logging: stdout

name: ${hydra:runtime.choices.experiment}
ensemble:
  size: 100
iterations: 8
filter:
  iterations: ${iterations}
  inflation: 1.0
vae:
  network: null
  fit: null
cache: outputs/cache
objective: null
