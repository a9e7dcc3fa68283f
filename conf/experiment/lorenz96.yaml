# @package _global_
# Sakov and Oke (2008). DAPPER tabulates an analysis RMSE of 0.18 for the ETKF with 24 members,
# and 0.22 for the LETKF with 7.
defaults:
  - override /model: lorenz96
  - override /observation: full
  - override /vae: lorenz96
  - override /filter: etkf

name: lorenz96
steps: 1000
spin_up: 400
replicates:
  climatologies: 2
  runs: 8
procedure:
  candidates: 1
baselines:
  etkf: &tuned
    adaptive_inflation: null
    rotate: true
  etkf_debiased: *tuned
