defaults:
  - /latentda/ETKF@_here_
  - _self_

name: latent_etkf
state_map:
  _target_: latentda.ResidualMap
