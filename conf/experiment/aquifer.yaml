# @package _global_
# For `latentda calibrate`: find the channels of an aquifer from pumping tests. The seed draws the truth.
# The CRPS of the channel fraction should be near 0.04 with the VAE, 0.07 with the level set and 0.12 with the logit.
defaults:
  - override /model: aquifer
  - override /filter: latent_letkf

name: aquifer
parameters: null
observations: null

hydra:
  run:
    dir: outputs/aquifer/${filter.name}_${seed}
