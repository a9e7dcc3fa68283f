localisation:
  _target_: latentda.Localisation
  half_width: null  # In the units of the grid's coordinates; null is 16 grid spacings.
  stride: 1
  vertical: null  # A half-width in the unit of the levels.
  by_correlation: ${latentda.in_calibration:}
