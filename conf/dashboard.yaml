defaults:
  - launch
  - _self_
  - override hydra/job_logging: stdout

project: ${oc.env:WANDB_PROJECT,latentda}
entity: null
name: The paper's experiments

hydra:
  run:
    dir: .
