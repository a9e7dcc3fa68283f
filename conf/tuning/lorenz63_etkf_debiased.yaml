# @package _global_
defaults:
  - lorenz63_etkf
