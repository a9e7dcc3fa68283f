# @package _global_
ensemble:
  size: 1
filter:
  localisation: {half_width: 3}
  extra:
    count: 256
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
