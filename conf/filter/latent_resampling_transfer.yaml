defaults:
  - latent_resampling
  - parts/finetune@_here_
  - _self_

name: latent_resampling_transfer
state_map:
  keep_residual: 1.0
