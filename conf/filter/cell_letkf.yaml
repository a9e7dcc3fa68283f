defaults:
  - parts/iterated@_here_
  - /latentda/CellMap@state_map
  - _self_

name: cell_letkf
iterations: 2
prior_inflation: 1.0
state_map:
  fit:
    accelerator: ${trainer.accelerator}
