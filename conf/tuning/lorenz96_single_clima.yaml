# @package _global_
filter:
  inflation: 1.02
  rotate: true
