defaults:
  - /latentda/Localisation@localisation
  - _self_

localisation:
  by_correlation: ${latentda.in_calibration:}
