# @package _global_
# From: python benchmarks/sea_ice.py --tune logit_letkf --shared "seed=1000 replicates.runs=1"
filter:
  iterations: 4
  relaxation: 0.0
  inflation: 1.0
  localisation: {half_width: 80, stride: 2}
