defaults:
  - /latentda/VAEMap@state_map
  - _self_

state_map:
  cap_variance: ${procedure.cap_variance}
