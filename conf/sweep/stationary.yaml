# @package _global_
# Cheap filters come last, so that no core idles at the end.
defaults:
  - override /experiment: stationary

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter: single_clima,latent_resampling,double_transfer,single_transfer,latent_resampling_transfer,double_clima,exact,particle,etkf,no_da
