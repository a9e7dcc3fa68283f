localisation:
  _target_: latentda.Localisation
  half_width: null  # In the units of the grid's coordinates; null is 16 grid spacings.
  stride: 1
