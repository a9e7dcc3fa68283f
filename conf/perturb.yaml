defaults:
  - launch
  - /latentda/commands.perturb.PerturbJob@_here_
  - _self_
  - state: none
  - override hydra/job_logging: stdout

hydra:
  run:
    dir: .
