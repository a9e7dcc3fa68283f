# @package _global_
# For sweep=members: what suited each filter on seed 1000.
ensemble:
  size: 4
filter:
  inflation: 1.12
  localisation: {half_width: 10, stride: 2}
  extra:
    count: 96
baselines:
  hybrid:
    inflation: 1.15
    localisation: {half_width: 6, stride: 2}
    extra:
      count: 96
  letkf:
    inflation: 1.15
    localisation: {half_width: 2, stride: 2}
