defaults:
  - launch
  - state: none
  - errors: robust
  - trainer: default
  - logger: wandb
  - _self_
  - network: auto
  - optimizer@fit: null
  - scheduler@fit: null
  - callbacks@fit: null
  - override hydra/job_logging: stdout

data: ???
analyses: null
variables: null
bounds: null
mesh: null
mask: null
output: ???
overwrite: false
seed: 0
sample_dim: null
holdout: 0.1
memory_mb: 512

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
  beta: null
  accelerator: ${trainer.accelerator}
logger:
  group: train
