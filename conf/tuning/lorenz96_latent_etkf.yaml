# @package _global_
ensemble:
  size: 40
filter:
  inflation: 1.013
  rotate: true
