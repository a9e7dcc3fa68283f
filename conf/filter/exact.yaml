defaults:
  - /latentda/ExactFilter@_here_
  - _self_

name: exact
model: ${model}
