# @package _global_
# The error VAE beside its baselines with no network, for five kinds of error.
defaults:
  - override /experiment: lorenz96
  - override /filter: etkf_debiased

ensemble:
  size: 40
filter:
  adaptive_inflation: true
baselines:
  no_da: null
  etkf: null
  etkf_debiased: null
replicates:
  climatologies: 1
store:
  every: 50
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      errors: learn,density,huber,stated
      observation: skewed,student,cloud,understated,full
