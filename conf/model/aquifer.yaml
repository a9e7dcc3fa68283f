defaults:
  - /latentda/Aquifer@_here_
