defaults:
  - full
  - _self_

skewness: -12
