# @package _global_
# For sweep=members: what suited each filter on seed 1000.
ensemble:
  size: 1
filter:
  inflation: 1.0
  localisation: {half_width: 5, stride: 2}
  extra:
    count: 96
baselines:
  hybrid:
    inflation: 1.0
    localisation: {half_width: 3, stride: 1}
    extra:
      count: 96
  letkf: null
