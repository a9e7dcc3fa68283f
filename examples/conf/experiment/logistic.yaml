# @package _global_
defaults:
  - override /model: function
  - override /observation: full
  - override /vae: default
  - override /filter: latent_resampling

steps: 200
replicates: {climatologies: 2, runs: 8}
procedure: {candidates: 4}
model:
  step: {_target_: logistic.step, _partial_: true, growth: 3.9}
  initial: {_target_: logistic.initial, _partial_: true}
  names: [share]
  vectorised: true  # step treats each number alone, so it may take all members at once.
observation:
  every: 2
  error: {_target_: scipy.stats.laplace, scale: 0.05}
