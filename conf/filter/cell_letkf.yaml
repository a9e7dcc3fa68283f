defaults:
  - parts/iterated@_here_
  - _self_

name: cell_letkf
iterations: 2
prior_inflation: 1.0
state_map:
  _target_: latentda.CellMap
  network:
    _target_: latentda.CellNetwork
    variables: null
    latent_size: null
    depth: 2
    width: 96
    reference_std: 0.1
    samples: 131072
  fit:
    _target_: latentda.Schedule
    epochs: 40
    batch_size: 512
    rate: 3.0e-3
    gamma_decay: 0.2
    clip: 10.0
    accelerator: ${trainer.accelerator}
