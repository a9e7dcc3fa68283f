# @package _global_
# For sweep=members: what suited each filter on seed 1000.
ensemble:
  size: 16
filter:
  inflation: 1.04
  localisation: {half_width: 8, stride: 2}
  extra:
    count: 96
    margin: 0.1
baselines:
  hybrid:
    inflation: 1.04
    localisation: {half_width: 8, stride: 2}
    extra:
      count: 96
      margin: 0.1
  letkf:
    inflation: 1.05
    localisation: {half_width: 6, stride: 2}
