# @package vae.fit
callbacks:
  - _target_: pytorch_lightning.callbacks.EarlyStopping
    monitor: val/loss
    patience: 10
