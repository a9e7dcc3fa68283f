# @package _global_
# From: python benchmarks/sea_ice.py --tune cell_letkf --shared "seed=1000 replicates.runs=1"
filter:
  iterations: 4
  relaxation: 0.3
  inflation: 1.0
  localisation: {half_width: 80, stride: 2}
