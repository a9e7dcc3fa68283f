defaults:
  - default
  - _self_

network:
  latent_size: 40
  depth: 1
  width: 128
every: 2
fit:
  epochs: 100
  gamma_decay: 0.05
candidates: 1
