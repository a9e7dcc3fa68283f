defaults:
  - launch
  - _self_
  - state: none
  - override hydra/job_logging: stdout

ensemble: ???
members: ???
noise: null
anomalies: null
variables: null
output: ???
overwrite: false
bounds: null
mesh: null
mask: null
seed: 0

hydra:
  run:
    dir: .
