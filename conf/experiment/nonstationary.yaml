# @package _global_
# Pasmans et al. (2025), experiment II: the radius swings between 0.8 and 1.2.
defaults:
  - override /filter: single_transfer
  - override /filter@baselines.etkf: etkf_plain

name: nonstationary
model:
  amplitude: 0.2
