# @package _global_
defaults:
  - lorenz96_etkf_learn
