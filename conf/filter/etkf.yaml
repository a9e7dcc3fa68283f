defaults:
  - parts/transform@_here_
  - _self_

name: etkf
