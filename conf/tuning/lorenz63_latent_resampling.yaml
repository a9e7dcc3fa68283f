# @package _global_
# The ensemble is far narrower than the VAE's reconstruction error, so members keep theirs.
filter:
  state_map:
    keep_residual: 1.0
  candidates: 16
  bandwidth: 0.15
  floor: 0.006
  min_effective: 1.0
