# @package _global_
filter:
  jitter: 0.3
  min_effective: 0.2
