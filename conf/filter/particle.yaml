name: particle
_target_: latentda.ParticleFilter
bandwidth: 0.7
jitter: 0.0
min_effective: 0.05
constraints: true
