defaults:
  - default
  - _self_

network:
  latent_size: 3
  depth: 3
steps: 25000
candidates: 4
validation_runs: 2
validation_steps: 1000
