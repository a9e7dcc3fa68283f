# A torch module in place of another model's step. That model makes the truth: choose it with model@truth=lorenz96.
defaults:
  - /model@_global_.truth: circle
  - _self_

_target_: latentda.Emulator
step:
  _target_: ???
original: ${truth}
noise: 0.0
