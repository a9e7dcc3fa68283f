# @package _global_
ensemble:
  size: 10
filter:
  inflation: 1.05
  localisation: {half_width: 3}
  extra:
    count: 96
    run:
      members: 40
      cycles: 1000
      spin_up: 100
      validation: 300
      filter:
        _target_: latentda.ETKF
        inflation: 1.02
        localisation: {_target_: latentda.Localisation, half_width: 8}
