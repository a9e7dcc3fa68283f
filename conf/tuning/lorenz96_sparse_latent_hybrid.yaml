# @package _global_
defaults:
  - lorenz96_sparse_hybrid
  - /filter@baselines.hybrid: hybrid
  - /filter@baselines.letkf: letkf
  - _self_

filter:
  inflation: 1.08
  localisation: {half_width: 5}
  extra:
    count: 96
    network:
      steps: 2000
      analysis_steps: 0  # They gained nothing here.
baselines:
  hybrid:  # As in lorenz96_sparse_hybrid.yaml.
    inflation: 1.05
    localisation: {half_width: 3}
    extra:
      count: 96
      run: ${filter.extra.run}
  letkf:  # As in lorenz96_sparse_letkf.yaml.
    inflation: 1.05
    localisation: {half_width: 3}
