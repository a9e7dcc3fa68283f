# For a model of 2-D fields.
defaults:
  - /latentda/Climatology@_here_
  - /latentda/Convolution@network
  - /latentda/learning.training.CONVOLUTION_FIT@fit
  - _self_

fit:
  accelerator: ${trainer.accelerator}
steps: 4000
candidates: 1
