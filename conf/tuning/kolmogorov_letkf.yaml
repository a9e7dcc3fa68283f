# @package _global_
filter:
  inflation: 1.1
  localisation: {half_width: 4, stride: 2}
