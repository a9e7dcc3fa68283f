# For a model of 2-D fields.
_target_: latentda.Climatology
network:
  _target_: latentda.Convolution
  channels: 2
  levels: 2
  width: 32
  reference_std: 0.1
fit:
  _target_: latentda.Schedule
  epochs: 60
  batch_size: 8
  rate: 2.0e-3
  gamma_decay: 0.0
  clip: 10.0
  beta: null
  accelerator: ${trainer.accelerator}
checkpoint: null
steps: 4000
every: 10
candidates: 1
