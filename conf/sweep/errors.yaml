# @package _global_
# The error VAE beside its baselines with no network, for five kinds of error.
defaults:
  - override /experiment: lorenz96
  - override /filter: etkf_debiased
  - override /filter@baselines.no_da: null
  - override /filter@baselines.etkf: null
  - override /filter@baselines.etkf_debiased: null

ensemble:
  size: 40
filter:
  inflation: 1.0
  adaptive_inflation: true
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
