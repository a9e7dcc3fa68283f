defaults:
  - /latentda/ParticleFilter@_here_
  - _self_

name: particle
