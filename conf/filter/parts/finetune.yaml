defaults:
  - /latentda/Schedule@finetune
  - _self_

finetune:
  rate: 1.0e-4
  accelerator: ${trainer.accelerator}
