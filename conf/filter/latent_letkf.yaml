defaults:
  - parts/localisation@_here_
  - parts/finetune@_here_
  - _self_

name: latent_letkf
_target_: latentda.LatentLETKF
iterations: 4
inflation: 1.1
finetune:
  epochs: 0  # Off.
  batch_size: 8
  gamma_decay: 0.0
