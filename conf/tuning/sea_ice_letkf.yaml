# @package _global_
filter:
  iterations: 2
  relaxation: 0.3
  inflation: 1.0
  localisation: {half_width: 80, stride: 2}
