defaults:
  - launch
  - state: none
  - errors: stated
  - trainer: default
  - logger: wandb
  - _self_
  - network: auto
  - override hydra/job_logging: stdout

data: ???  # A netCDF file, a folder, a glob pattern or a list.
analyses: null  # For network=anomaly: those of the forecasts in data.
variables: null  # By default the preset's.
bounds: null  # [0,1], [0,null], or {name:[0,1],other:[0,null]}
mesh: null  # A file that holds the positions, where the data do not.
mask: null  # A variable that marks land, where it is not found unaided; false uses none.
output: ???
overwrite: false
seed: 0
sample_dim: null  # The dimension along which samples lie, if it is not time or member.
holdout: 0.1  # The share of samples, at the end, that training does not see.
memory_mb: 512  # A larger history stays on disk and is read in batches.

convolution:  # For 2-D fields.
  _target_: latentda.Convolution
  channels: 2
  levels: 2
  width: 32
  reference_std: 0.1
perceptron:  # For plain vectors.
  _target_: latentda.Perceptron
  latent_size: 8
  depth: 3
  width: 64
  reference_std: 0.05
cell:  # For network=cell.
  _target_: latentda.CellNetwork
  variables: null
  latent_size: null
  depth: 2
  width: 96
  reference_std: 0.1
  samples: 131072
anomaly:  # For network=anomaly.
  _target_: latentda.AnomalyNetwork
  width: 16
  latent_size: null
  steps: 1000
  analysis_steps: 1200
  half_width: 6
  rate: 3.0e-3
  accelerator: ${trainer.accelerator}
fit:
  _target_: latentda.Schedule
  epochs: 60
  batch_size: 8
  rate: 2.0e-3
  gamma_decay: 0.0
  clip: 10.0
  accelerator: ${trainer.accelerator}
logger:
  group: train
