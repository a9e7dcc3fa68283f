defaults:
  - cell_letkf
  - parts/finetune@_here_
  - _self_

name: cell_letkf_transfer
finetune:  # The decoder's variance is what the VAE knows, so γ stays at 0.
  epochs: 2
  batch_size: 512
  rate: 5.0e-4
  gamma_start: 0.0
