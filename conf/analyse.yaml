defaults:
  - launch
  - _self_
  - procedure: default
  - filter: letkf
  - trainer: default
  - override hydra/job_logging: stdout

ensemble: ???  # A file with a member dimension; or one file per member, as a folder, a glob pattern or a list.
observations: ???
checkpoint: null  # For latent_letkf.
output: ???  # A file, or a folder for one file per member.
overwrite: false
variables: null  # For etkf and letkf: what to analyse. By default, the variables observed.
clip: null  # For etkf and letkf: bounds to clip to, such as [0,1].
encoding: null  # Of the table. Detected by default.
map: true
seed: 0

hydra:
  run:
    dir: .
