defaults:
  - /latentda/ETKF@_here_
  - localisation@_here_
  - _self_

_target_: latentda.LatentLETKF
iterations: 4
prior_inflation: null  # null is 1.1, unless the posterior is inflated.
