# Your own modules: vae.encoder._target_=mine.Encoder vae.decoder._target_=mine.Decoder. See docs/own-network.md.
_target_: latentda.Climatology
network:
  _target_: latentda.VAE  # Or your subclass of it.
  _partial_: true
encoder:
  _target_: ???
  _partial_: true  # Each candidate gets new modules, with seeded weights.
decoder:
  _target_: ???
  _partial_: true
checkpoint: null
fit:
  _target_: latentda.Schedule
  epochs: 150
  batch_size: 128
  rate: 3.0e-3
  gamma_decay: 0.034
  clip: 10.0
  beta: null
  accelerator: ${trainer.accelerator}
steps: 10000
every: 10
standardise: true
candidates: null
validation_runs: 16
validation_steps: 500
