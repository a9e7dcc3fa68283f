defaults:
  - etkf
  - parts/localisation@_here_
  - _self_

name: letkf
