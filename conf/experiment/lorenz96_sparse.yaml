# @package _global_
# Bach et al. (arXiv:2504.17836): every fourth variable at every third step. They divide the RMSE by the truth's RMS,
# which is 4.3, and give 0.467 for the LETKF with 10 members.
defaults:
  - override /model: lorenz96
  - override /observation: full
  - override /vae: lorenz96
  - override /filter: latent_hybrid
  - override /filter@baselines.etkf: null
  - override /filter@baselines.etkf_debiased: null

name: lorenz96_sparse
steps: 2100
spin_up: 600
ensemble:
  size: 10
replicates:
  climatologies: 1
  runs: 8
procedure:
  candidates: 1
observation:
  operator: [0, 4, 8, 12, 16, 20, 24, 28, 32, 36]
  every: 3
