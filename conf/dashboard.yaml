defaults:
  - launch
  - /latentda/commands.dashboard.DashboardJob@_here_
  - _self_
  - override hydra/job_logging: stdout

project: ${oc.env:WANDB_PROJECT,latentda}

hydra:
  run:
    dir: .
