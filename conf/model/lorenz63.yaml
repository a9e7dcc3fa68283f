defaults:
  - /latentda/Lorenz63@_here_
