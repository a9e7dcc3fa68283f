# @package _global_
# Forced two-dimensional turbulence, whose vorticity has a deviation of 3.7. docs/results.md has the expected scores.
defaults:
  - override /model: kolmogorov
  - override /observation: full
  - override /vae: field
  - override /filter: latent_enoi
  - override /filter@baselines.etkf: null
  - override /filter@baselines.etkf_debiased: null

name: kolmogorov
steps: 1200
spin_up: 300
ensemble:
  size: 8
replicates:
  climatologies: 1
  runs: 2
observation:
  every: 6
  samples:
    - {variables: [vorticity], count: 128, std: 1.0}
store:
  every: 10
