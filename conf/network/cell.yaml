# @package _global_
network:
  kind: cell
fit:
  epochs: 40
  batch_size: 512
  rate: 3.0e-3
  gamma_decay: 0.2
