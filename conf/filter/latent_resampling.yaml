defaults:
  - /latentda/LatentResampling@_here_
  - _self_

name: latent_resampling
state_map:
  cap_variance: ${procedure.cap_variance}
