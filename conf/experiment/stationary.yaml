# @package _global_
# Pasmans et al. (2025), experiment I. The defaults of cycle.yaml are this experiment.
defaults:
  - override /filter@baselines.etkf: etkf_plain

name: stationary
