localisation:
  _target_: latentda.Localisation
  half_width: auto  # Or a number, in the units of the grid's coordinates.
  stride: 1
  vertical: auto  # Or a half-width in the unit of the levels, or null.
  by_correlation: ${latentda.in_calibration:}
