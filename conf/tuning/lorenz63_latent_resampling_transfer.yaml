# @package _global_
defaults:
  - lorenz63_latent_resampling
