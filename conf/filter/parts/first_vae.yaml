state_map:
  _target_: latentda.VAEMap
  sample: true
  cap_variance: ${procedure.cap_variance}
  keep_residual: 0.0
