# @package _global_
defaults:
  - sea_ice_hybrid
  - /filter@baselines.hybrid: hybrid
  - _self_

filter:
  half_gain: true
  localisation: {half_width: 70, stride: 2}
  extra:
    half_width: 230
    count: 192
    margin: 0.6
    network:
      analysis_steps: 0  # They gained nothing here.
baselines:
  hybrid:  # As in sea_ice_hybrid.yaml.
    half_gain: true
    localisation: {half_width: 70, stride: 2}
    extra:
      half_width: 230
      count: 192
      margin: 0.6
      run: ${filter.extra.run}
