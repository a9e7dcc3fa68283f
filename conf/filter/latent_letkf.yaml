defaults:
  - parts/localisation@_here_
  - _self_

name: latent_letkf
_target_: latentda.LatentLETKF
iterations: 4
inflation: 1.0
