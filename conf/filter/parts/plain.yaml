# The transform as Pasmans et al. (2025) run it: the error's mean is ignored, and nothing adapts.
defaults:
  - /latentda/ETKF@_here_
  - _self_

debias: false
adaptive_inflation: false
outlier_threshold: null
