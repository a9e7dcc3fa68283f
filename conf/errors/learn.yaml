# The error VAE, which is told only each `error_std`.
defaults:
  - stated
  - _self_

kind: learn
