defaults:
  - /latentda/fits.Computing@_here_
