# @package _global_
defaults:
  - lorenz96_hybrid
  - /filter@baselines.hybrid: hybrid
  - _self_

filter:
  inflation: 1.05
  localisation: {half_width: 6}
  extra:
    count: 96
baselines:
  hybrid:  # As in lorenz96_hybrid.yaml.
    inflation: 1.05
    localisation: {half_width: 3}
    extra:
      count: 96
      run: ${filter.extra.run}
