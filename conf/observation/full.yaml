# The whole state, at every step.
defaults:
  - /latentda/Observing@_here_
  - _self_

std: 1.0
every: 1
