# With as many latents as variables, γ stays at 1: a decoder free to widen its variance blurs the state.
defaults:
  - default
  - _self_

network:
  latent_size: 40
  depth: 1
  width: 128
fit:
  epochs: 100
  gamma_decay: 0.0
every: 2
