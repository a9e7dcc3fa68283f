defaults:
  - launch
  - /latentda/commands.report.ReportJob@_here_
  - logger: none
  - _self_
  - override hydra/job_logging: stdout

logger:
  group: report

hydra:
  run:
    dir: .
