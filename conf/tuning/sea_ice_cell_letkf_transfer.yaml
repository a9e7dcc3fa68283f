# @package _global_
defaults:
  - sea_ice_cell_letkf
