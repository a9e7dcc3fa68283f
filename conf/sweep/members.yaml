# @package _global_
# Error against the number of model runs: the anomaly VAE, beside the hybrid and the LETKF.
defaults:
  - /filter@baselines.letkf: letkf
  - override /experiment: kolmogorov
  - override /filter: latent_hybrid
  - override /filter@baselines.no_da: null

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      budget: one,four,eight,sixteen
