# @package _global_
# From: python benchmarks/sea_ice.py --tune latent_letkf --shared "seed=1000 replicates.runs=1"
# The half-width was then chosen again, on four replicates of that seed.
filter:
  iterations: 2
  relaxation: 0.3
  inflation: 1.0
  localisation: {half_width: 80, stride: 2}
