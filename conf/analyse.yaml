defaults:
  - launch
  - observed
  - _self_
  - state: none
  - procedure: default
  - filter: letkf
  - errors: stated
  - parallel: none
  - trainer: default
  - override hydra/job_logging: stdout

ensemble: ???  # A file with a member dimension; or one file per member, as a folder, a glob pattern or a list.
observations: ???  # A table, a netCDF product or a DART obs_seq; or a glob pattern or a list of them.
checkpoint: null  # For filters with a VAE.
memory: null  # The .memory.ckpt of the last analysis, which carries its inflation and learnt errors on.
anomalies: null  # For enoi and hybrid: past ensembles, or a history.
output: ???  # A file, or a folder for one file per member.
increments: null  # The same for posterior less prior.
baselines: {}
overwrite: false
dry_run: false
variables: null  # What to analyse. By default the preset's variables, or else those observed.
bounds: null  # [0,1], [0,null], or {name:[0,1],other:[0,null]}
clip: null  # Another name for bounds.
mesh: null  # A file that holds the positions, where the ensemble's files do not.
mask: null  # A variable that marks land, where it is not found unaided; false uses none.
encoding: null  # Of a table. Detected by default.
quality:
  gross: true
  sigma: null
  inflate: false
superobservations: false
withhold: 0.0
tiles:
  size: null
  above_mb: 128
  memory_mb: 800
map: true
seed: 0

hydra:
  run:
    dir: .
