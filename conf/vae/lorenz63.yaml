# With as many latents as variables, γ stays at 1: a decoder free to widen its variance blurs the state.
defaults:
  - default
  - _self_

network:
  latent_size: 3
  depth: 2
  reference_std: 0.01
fit:
  epochs: 300
  gamma_decay: 0.0
steps: 25000
validation_runs: 2
validation_steps: 1000
