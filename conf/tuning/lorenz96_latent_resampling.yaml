# @package _global_
filter:
  state_map:
    keep_residual: 1.0
  candidates: 16
  bandwidth: 0.08
  floor: 0.03
  min_effective: 1.0
