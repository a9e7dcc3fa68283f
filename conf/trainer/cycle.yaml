defaults:
  - /latentda/commands.jobs.Trainer@_here_
