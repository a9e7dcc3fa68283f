defaults:
  - launch
  - logger: none
  - _self_
  - override hydra/job_logging: stdout

runs: ???
objective: null
overwrite: false
logger:
  group: report

hydra:
  run:
    dir: .
