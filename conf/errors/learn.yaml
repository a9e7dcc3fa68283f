# The error VAE, which is told only the stated deviation.
defaults:
  - stated
  - _self_

kind: learn
