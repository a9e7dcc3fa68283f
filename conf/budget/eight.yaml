# @package _global_
# For sweep=members: what suited each filter on seed 1000.
ensemble:
  size: 8
filter:
  inflation: 1.06
  localisation: {half_width: 10, stride: 2}
  extra:
    count: 96
    margin: 0.3
baselines:
  hybrid:
    inflation: 1.1
    localisation: {half_width: 7, stride: 2}
    extra:
      count: 96
      margin: 0.2
  letkf:
    inflation: 1.1
    localisation: {half_width: 4, stride: 2}
