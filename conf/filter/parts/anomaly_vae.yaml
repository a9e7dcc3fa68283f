extra:
  network:
    _target_: latentda.AnomalyNetwork
    width: 16
    latent_size: null
    steps: 1000
    analysis_steps: 1200
    half_width: 6
    rate: 3.0e-3
    accelerator: ${trainer.accelerator}
