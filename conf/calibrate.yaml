defaults:
  - launch
  - /latentda/analysis.request.SharedSettings@_here_
  - /latentda/commands.calibrate.CalibrateJob@_here_
  - /latentda/learning.training.ExampleVAE@vae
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
filter:
  iterations: ${iterations}
  inflation: 1.0
cache: outputs/cache
