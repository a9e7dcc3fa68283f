defaults:
  - /latentda/Lorenz96@_here_
