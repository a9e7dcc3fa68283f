# @package _global_
defaults:
  - lorenz96_single_clima
