# The paper's baseline.
defaults:
  - parts/plain@_here_
  - _self_

name: etkf
