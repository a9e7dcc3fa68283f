# @package _global_
# From: python benchmarks/sea_ice.py --tune letkf --shared "seed=1000 replicates.runs=1"
filter:
  iterations: 2
  relaxation: 0.3
  inflation: 1.0
  localisation: {half_width: 128, stride: 2}
