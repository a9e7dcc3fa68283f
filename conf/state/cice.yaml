# CICE and Icepack restarts, with five categories and kcatbound = 0.
defaults:
  - none
  - _self_

variables: [aicen, vicen, vsnon]
bounds: {aicen: [0, 1], vicen: [0, null], vsnon: [0, null]}
units: {aicen: fraction, vicen: m, vsnon: m}
layers: [ncat, nc]
coordinates: [TLAT, TLON]
independent: true  # For Icepack's line of columns. It has no effect on a grid.
constraints:
  - {_target_: latentda.Range, variable: aicen, lower: 0, keep_sum: true}
  - {_target_: latentda.Range, variable: vicen, lower: 0, keep_sum: true}
  - {_target_: latentda.SumLimit, variables: aicen, limit: 1}
  - {_target_: latentda.EmptyWhere, variables: [vicen, vsnon], carrier: aicen, threshold: 1.0e-11}
  - _target_: latentda.RatioLimits  # Thickness, in m.
    numerator: vicen
    denominator: aicen
    lower: [0.01, 0.6445072, 1.391433, 2.470179, 4.567288]
    upper: [0.6445072, 1.391433, 2.470179, 4.567288, 999.9]
    margin: 1.0e-3
  - {_target_: latentda.RatioLimits, numerator: vsnon, denominator: aicen, upper: 10}
tracers:  # `new` is level ice of 4 ppt and snow, both at −2.5 °C.
  - {names: "qice*", carrier: aicen, new: -2.85e8}
  - {names: "sice*", carrier: aicen, new: 4.0}
  - {names: Tsfcn, carrier: aicen, new: -2.5, empty: -1.8}
  - {names: "qsno*", carrier: vsnon, new: -1.12e8}
  - {names: [alvl, vlvl, FY], carrier: aicen, new: 1.0}
  - {names: [iage, apnd, hpnd, ipnd, "aeroice*"], carrier: aicen, new: 0.0}
  - {names: "aerosno*", carrier: vsnon, new: 0.0}
quantities:
  concentration: {sum: aicen, units: "1", bounds: [0, 1]}
  thickness: {sum: vicen, over: aicen, units: m, bounds: [0, null]}
  volume: {sum: vicen, units: m, bounds: [0, null]}
  snow_depth: {sum: vsnon, over: aicen, units: m, bounds: [0, null]}
  # Afloat, with CICE's densities of 1026, 917 and 330 kg/m³ for water, ice and snow: the ice's top, and the snow's.
  freeboard: {sum: {vicen: 0.10623782, vsnon: -0.32163743}, over: aicen, units: m}
  total_freeboard: {sum: {vicen: 0.10623782, vsnon: 0.67836257}, over: aicen, units: m, bounds: [0, null]}
types:  # DART's.
  SAT_SEAICE_AGREG_CONCENTR: concentration
  SAT_SEAICE_AGREG_THICKNESS: thickness
  SAT_SEAICE_AGREG_FREEBOARD: freeboard
  SAT_SEAICE_AGREG_VOLUME: volume
  SAT_SEAICE_AGREG_SNOWDEPTH: snow_depth
