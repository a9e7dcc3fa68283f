defaults:
  - launch
  - observed
  - files
  - _self_
  - state: none
  - procedure: default
  - filter: letkf
  - errors: robust
  - parallel: none
  - trainer: default
  - override hydra/job_logging: stdout

ensemble: ???
observations: ???
output: ???
increments: null
memory: null
baselines: {}
overwrite: false
dry_run: false

hydra:
  run:
    dir: .
