# A torch module in place of another model's step. That model makes the truth: choose it with model@truth=lorenz96.
defaults:
  - /model@_global_.truth: circle
  - /latentda/Emulator@_here_
  - _self_

step:
  _target_: ???
original: ${truth}
