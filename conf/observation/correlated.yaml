defaults:
  - full
  - _self_

correlation: 4.48  # 0.8 between neighbours on Lorenz-96's ring.
