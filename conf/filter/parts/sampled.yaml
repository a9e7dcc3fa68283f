innovation_map:
  _target_: latentda.SampledInnovations
  draws: 256
  paired: ${procedure.paired}
