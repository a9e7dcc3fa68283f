# @package _global_
defaults:
  - kolmogorov_enoi
  - /filter@baselines.enoi: enoi
  - _self_

filter:
  localisation: {half_width: 5, stride: 2}
  extra:
    count: 96
baselines:
  enoi:  # As in kolmogorov_enoi.yaml.
    localisation: {half_width: 3, stride: 1}
    extra:
      count: 96
      run: ${filter.extra.run}
