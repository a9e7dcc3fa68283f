# @package _global_
# Sakov, Oliver and Bertino (2012). DAPPER tabulates an analysis RMSE of 0.60 for the ETKF with 10 members.
defaults:
  - override /model: lorenz63
  - override /observation: full
  - override /vae: lorenz63
  - override /filter: etkf

name: lorenz63
steps: 25000
spin_up: 1600
replicates:
  climatologies: 4
  runs: 4
observation:
  std: 1.4142135623730951
  every: 25
procedure:
  candidates: 4
baselines:
  etkf: &tuned
    inflation: 1.02
    rotate: true
  etkf_debiased: *tuned
