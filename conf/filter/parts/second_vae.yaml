defaults:
  - /latentda/SecondVAE@innovation_map
  - _self_

innovation_map:
  paired: ${procedure.paired}
  start: ${procedure.innovation_start}
  standardise: ${procedure.standardise_innovations}
  fit:
    accelerator: ${trainer.accelerator}
