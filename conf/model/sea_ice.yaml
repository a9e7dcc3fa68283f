defaults:
  - /latentda/SeaIce@_here_
