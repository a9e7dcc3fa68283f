defaults:
  - /latentda/cycling.external.members.ExternalModel@_here_
