defaults:
  - full
  - _self_

operator: [0]
std: 0.1
every: 10
