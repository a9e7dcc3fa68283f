# @package _global_
ensemble:
  size: 7
filter:
  inflation: 1.04
  rotate: true
  localisation:
    half_width: 7.3
