extra:
  network:
    _target_: latentda.AnomalyNetwork
    width: 16
    latent_size: null
    steps: 2000
    rate: 3.0e-3
    accelerator: ${trainer.accelerator}
