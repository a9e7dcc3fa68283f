# The error VAE, which is told only each `error_std`.
defaults:
  - robust
  - _self_

kind: learn
