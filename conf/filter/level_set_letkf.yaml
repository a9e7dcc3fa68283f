# For fields that are made of shapes: latent_letkf with a signed distance in place of its network.
defaults:
  - parts/iterated@_here_
  - _self_

name: level_set_letkf
state_map:
  _target_: latentda.LevelSetMap
