# latent_letkf without its network.
defaults:
  - parts/iterated@_here_
  - _self_

name: logit_letkf
state_map:
  _target_: latentda.LogitMap
