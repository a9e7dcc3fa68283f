defaults:
  - /latentda/analysis.workers.Parallel@_here_
  - _self_

kind: cluster
address: ???
