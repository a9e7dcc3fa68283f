# @package _global_
filter:
  inflation: 1.05
  localisation: {half_width: 3}
