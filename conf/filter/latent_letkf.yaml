defaults:
  - parts/iterated@_here_
  - parts/finetune@_here_
  - _self_

name: latent_letkf
finetune:
  epochs: 0  # Off.
  batch_size: 8
  gamma_decay: 0.0
