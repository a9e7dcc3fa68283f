defaults:
  - latent_letkf
  - parts/finetune@_here_
  - _self_

name: latent_letkf_transfer
