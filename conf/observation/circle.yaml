defaults:
  - /latentda/Observing@_here_
  - _self_

operator: [0]
