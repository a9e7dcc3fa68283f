_target_: latentda.Climatology
network:
  _target_: latentda.Perceptron
  latent_size: null  # Fitted to the climatology.
  depth: 6
  width: 32
  reference_std: 0.05
fit:
  _target_: latentda.Schedule
  epochs: 150
  batch_size: 128
  rate: 3.0e-3
  gamma_decay: 0.034
  clip: 10.0
  beta: null
  accelerator: ${trainer.accelerator}
checkpoint: null
steps: 10000
every: 10
standardise: true
candidates: ${procedure.candidates}
validation_runs: 16
validation_steps: 500
screening: 0.0
