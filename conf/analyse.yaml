defaults:
  - launch
  - observed
  - files
  - _self_
  - state: none
  - procedure: default
  - filter: letkf
  - errors: stated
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
clip: null

hydra:
  run:
    dir: .
