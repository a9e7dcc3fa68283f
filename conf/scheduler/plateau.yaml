# @package vae.fit
# Halve the rate whenever val/loss stops falling.
scheduler:
  _target_: torch.optim.lr_scheduler.ReduceLROnPlateau
  _partial_: true
  factor: 0.5
  patience: 5
