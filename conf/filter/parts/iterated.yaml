defaults:
  - localisation@_here_
  - _self_

_target_: latentda.LatentLETKF
iterations: 4
relaxation: 0.0
prior_inflation: null  # null takes the value of its short name, inflation.
inflation: 1.1
posterior_inflation: 1.0
constraints: true
adaptive_inflation: false
half_gain: false
