defaults:
  - full
  - _self_

contamination: 0.15
