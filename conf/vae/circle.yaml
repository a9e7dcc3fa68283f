# The paper's networks see x and y as they are.
defaults:
  - default
  - _self_

network:
  latent_size: ${latentda.only_for:${model._target_},latentda.Circle,1}  # The paper's; another model's is fitted.
standardise: false
screening: 0.5
