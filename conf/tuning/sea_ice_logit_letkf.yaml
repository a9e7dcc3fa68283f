# @package _global_
# From: python benchmarks/sea_ice.py --tune logit_letkf --shared "seed=1000 replicates.runs=1"
# The half-width was then chosen again, on four replicates of that seed.
filter:
  iterations: 4
  relaxation: 0.0
  inflation: 1.0
  localisation: {half_width: 104, stride: 2}
