# Your own modules: vae.encoder._target_=mine.Encoder vae.decoder._target_=mine.Decoder. See docs/own-network.md.
defaults:
  - /latentda/Climatology@_here_
  - /latentda/learning.training.PERCEPTRON_FIT@fit
  - _self_

network:
  _target_: latentda.VAE  # Or your subclass of it.
  _partial_: true
encoder:
  _target_: ???
  _partial_: true  # Each candidate gets new modules, with seeded weights.
decoder:
  _target_: ???
  _partial_: true
fit:
  accelerator: ${trainer.accelerator}
