defaults:
  - /latentda/AnomalyNetwork@extra.network
  - _self_

extra:
  network:
    accelerator: ${trainer.accelerator}
