finetune:
  _target_: latentda.Schedule
  epochs: 50
  batch_size: null
  rate: 1.0e-4
  gamma_decay: 0.06
  clip: 10.0
  accelerator: ${trainer.accelerator}
