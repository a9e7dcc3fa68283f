defaults:
  - full
  - _self_

understated: 2
