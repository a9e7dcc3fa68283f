# @package _global_
# Cheap filters come last, so that no core idles at the end.
defaults:
  - override /experiment: nongaussian

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter: double_clima,latent_resampling,single_clima,single_clima_debiased,exact,etkf,etkf_debiased,no_da
      observation.skewness: -12,-8,-4,-2,-1,0,1,2,4,8,12
