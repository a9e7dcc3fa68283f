# @package _global_
ensemble:
  size: 24
filter:
  inflation: 1.013
  rotate: true
