defaults:
  - /latentda/Climatology@_here_
  - /latentda/Perceptron@network
  - /latentda/learning.training.PERCEPTRON_FIT@fit
  - _self_

network:
  latent_size: null  # Fitted to the climatology.
fit:
  accelerator: ${trainer.accelerator}
candidates: ${procedure.candidates}
