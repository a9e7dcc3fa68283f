defaults:
  - /latentda/Kolmogorov@_here_
