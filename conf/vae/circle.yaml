# The paper's networks see x and y as they are.
defaults:
  - default
  - _self_

standardise: false
