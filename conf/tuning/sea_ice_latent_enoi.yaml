# @package _global_
defaults:
  - sea_ice_enoi
  - /filter@baselines.enoi: enoi
  - _self_

filter:
  half_gain: true
  localisation: {half_width: 140, stride: 2}
  extra:
    count: 192
    margin: 0.6
    network:
      analysis_steps: 0  # They gained nothing here.
baselines:
  enoi:  # As in sea_ice_enoi.yaml.
    half_gain: true
    localisation: {half_width: 140, stride: 2}
    extra:
      count: 192
      margin: 0.6
      run: ${filter.extra.run}
