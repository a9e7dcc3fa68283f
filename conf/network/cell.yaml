# @package _global_
defaults:
  - /latentda/learning.training.CELL_FIT@_global_.fit
  - _self_

network:
  kind: cell
fit:
  accelerator: ${trainer.accelerator}
