# The paper's networks see x and y as they are.
defaults:
  - default
  - _self_

network:
  latent_size: ${latentda.only_for:${model._target_},latentda.Circle,1}  # The paper's; another model's is fitted.
standardise: false
screening: ${latentda.only_for:${oc.select:filter.finetune._target_,none},none,0.5,0.0}  # It harms fine-tuning.
