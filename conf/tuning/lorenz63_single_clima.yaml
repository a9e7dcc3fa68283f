# @package _global_
filter:
  rotate: true
