defaults:
  - /latentda/Circle@_here_
