# @package _global_
defaults:
  - lorenz63_single_clima
