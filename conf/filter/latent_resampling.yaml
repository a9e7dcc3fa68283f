defaults:
  - parts/first_vae@_here_
  - _self_

name: latent_resampling
_target_: latentda.LatentResampling
state_map:
  sample: false
candidates: 32
neighbour: 7
bandwidth: 0.7
floor: 0.03
min_effective: 0.1
constraints: true
