# @package _global_
ensemble:
  size: 10
filter:
  inflation: 1.02
  rotate: true
