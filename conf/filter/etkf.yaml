defaults:
  - /latentda/ETKF@_here_
  - _self_

name: etkf
