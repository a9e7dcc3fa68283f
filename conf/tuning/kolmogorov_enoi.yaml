# @package _global_
ensemble:
  size: 1
filter:
  localisation: {half_width: 3, stride: 1}
  extra:
    count: 96
    run:
      members: 20
      cycles: 200
      spin_up: 30
      validation: 50
      filter:
        _target_: latentda.ETKF
        inflation: 1.03
        half_gain: true
        localisation: {_target_: latentda.Localisation, half_width: 8, stride: 2}
