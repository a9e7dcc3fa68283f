# @package _global_
ensemble:
  size: 8
filter:
  half_gain: true
  localisation: {half_width: 70, stride: 2}
  extra:
    half_width: 230
    count: 192
    margin: 0.6
    run:
      members: 32
      cycles: 24
      spin_up: 6
      validation: 4
      filter:
        _target_: latentda.ETKF
        relaxation: 0.3
        localisation: {_target_: latentda.Localisation, half_width: 104, stride: 2}
replicates:
  runs: 2
baselines:
  letkf: null
