# The stated density, with no network.
defaults:
  - robust
  - _self_

kind: density
