# @package _global_
# Cheap filters come last, so that no core idles at the end.
defaults:
  - override /experiment: nonstationary

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter: single_transfer,latent_resampling_transfer,single_clima,exact,etkf,no_da
      model.amplitude: 0.0,0.1,0.2,0.3,0.4,0.5
