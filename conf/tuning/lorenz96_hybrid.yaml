# @package _global_
ensemble:
  size: 3
filter:
  inflation: 1.05
  localisation: {half_width: 3}
  extra:
    count: 96
    run:
      members: 24
      cycles: 1000
      spin_up: 150
      validation: 200
      filter:
        _target_: latentda.ETKF
        inflation: 1.02
        localisation: {_target_: latentda.Localisation, half_width: 12}
replicates:
  climatologies: 1
baselines:
  etkf: null
  etkf_debiased: null
