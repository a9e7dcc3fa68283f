innovation_map:
  _target_: latentda.SecondVAE
  start: ${procedure.innovation_start}
  standardise: ${procedure.standardise_innovations}
  fit:
    _target_: latentda.Schedule
    epochs: 8
    batch_size: 64
    rate: 5.0e-4
    gamma_decay: 0.1
    clip: 10.0
    accelerator: ${trainer.accelerator}
