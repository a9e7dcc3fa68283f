# @package _global_
defaults:
  - lorenz96_sparse_enoi
  - /filter@baselines.enoi: enoi
  - _self_

filter:
  localisation: {half_width: 5}
  extra:
    count: 96
    network:
      steps: 2000
      analysis_steps: 0  # They gained nothing here.
baselines:
  enoi:  # As in lorenz96_sparse_enoi.yaml.
    localisation: {half_width: 3}
    extra:
      count: 96
      run: ${filter.extra.run}
