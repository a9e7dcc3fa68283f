# The stated density, with no network.
defaults:
  - stated
  - _self_

kind: density
