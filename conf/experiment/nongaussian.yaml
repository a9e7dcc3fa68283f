# @package _global_
# Pasmans et al. (2025), experiment III: skewed, and so biased, observation errors.
defaults:
  - override /filter: double_clima
  - override /filter@baselines.etkf: etkf_plain

name: nongaussian
observation:
  skewness: -8.0
