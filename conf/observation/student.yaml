defaults:
  - full
  - _self_

degrees: 3
