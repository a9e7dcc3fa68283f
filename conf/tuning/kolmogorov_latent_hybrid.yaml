# @package _global_
defaults:
  - kolmogorov_hybrid
  - /filter@baselines.hybrid: hybrid
  - _self_

filter:
  inflation: 1.12
  localisation: {half_width: 10, stride: 2}
  extra:
    count: 96
baselines:
  hybrid:  # As in kolmogorov_hybrid.yaml.
    half_gain: true
    inflation: 1.15
    localisation: {half_width: 6, stride: 2}
    extra:
      count: 96
      run: ${filter.extra.run}
