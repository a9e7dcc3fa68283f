defaults:
  - /latentda/SampledInnovations@innovation_map
  - _self_

innovation_map:
  paired: ${procedure.paired}
