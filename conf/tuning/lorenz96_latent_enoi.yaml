# @package _global_
defaults:
  - lorenz96_enoi
  - /filter@baselines.enoi: enoi
  - _self_

filter:
  localisation: {half_width: 6}
  extra:
    count: 96
baselines:
  enoi:  # As in lorenz96_enoi.yaml.
    localisation: {half_width: 3}
    extra:
      count: 256
      run: ${filter.extra.run}
