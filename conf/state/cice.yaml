# CICE and Icepack restarts.
defaults:
  - none
  - _self_

variables: [aicen, vicen, vsnon]
bounds: {aicen: [0, 1], vicen: [0, null], vsnon: [0, null]}
units: {aicen: fraction, vicen: m, vsnon: m}
layers: [ncat, nc]
coordinates: [TLAT, TLON]
independent: true  # For Icepack's line of columns. It has no effect on a grid.
kcatbound: 0  # As in the model's namelist. 0 gives way to another scheme if the restarts obey only that.
kitd: 1
points: {uvel: &corners [ULAT, ULON], vvel: *corners, uvelE: &east [ELAT, ELON], vvelE: *east, uvelN: &north [NLAT, NLON], vvelN: *north}
standard_names: {uvel: &u sea_ice_x_velocity, uvelE: *u, uvelN: *u, vvel: &v sea_ice_y_velocity, vvelE: *v, vvelN: *v}
constraints:
  - {_target_: latentda.Range, variable: aicen, lower: 0, keep_sum: true, carries: [vicen, vsnon]}
  - {_target_: latentda.Range, variable: vicen, lower: 0, keep_sum: true}
  - {_target_: latentda.SumLimit, variables: aicen, limit: 1}
  - {_target_: latentda.UpdatedAsRatio, variables: [vicen, vsnon], carrier: aicen, threshold: 1.0e-11}
  - {_target_: latentda.CategoryLimits, volume: vicen, area: aicen, kcatbound: "${state.kcatbound}"}
  - {_target_: latentda.RatioLimits, numerator: vsnon, denominator: aicen, upper: 10}
tracers:  # The first entry that names a variable holds. `new` is level ice of 4 ppt and dry snow, both at −2.5 °C.
  - {names: "qice*", carrier: aicen, threshold: &puny 1.0e-11, new: -2.85e8}
  - {names: "sice*", carrier: aicen, threshold: *puny, new: 4.0}
  - {names: Tsfcn, carrier: aicen, threshold: *puny, new: -2.5, empty: -1.8}
  - {names: [alvl, vlvl, FY, fbrn, fsd001], carrier: aicen, threshold: *puny, new: 1.0}
  - {names: [iage, apnd, hpnd, ipnd, "fsd*", "aeroice*", "isoice*"], carrier: aicen, threshold: *puny, new: 0.0}
  - {names: [dhs, ffrac, dhsn, ffracn], carrier: aicen, threshold: *puny, new: 0.0}  # CICE's names, and Icepack's.
  - {names: ["bgc_*", "zaero*", "zbgc_frac*"], carrier: aicen, threshold: *puny, new: 0.0}
  - {names: first_ice, carrier: aicen, new: null}
  # Snow from −100 to 0 °C. CICE leaves other values under a trace of it.
  - {names: "qsno*", carrier: vsnon, threshold: *puny, new: -1.12e8, valid: [-1.8e8, -1.1e8]}
  - {names: ["smice*", "rhos*"], carrier: vsnon, threshold: *puny, new: 330.0, empty: 330.0}
  - {names: "rsnw*", carrier: vsnon, threshold: *puny, new: 100.0, empty: 100.0}
  - {names: ["smliq*", "aerosno*", "isosno*"], carrier: vsnon, threshold: *puny, new: 0.0}
stresses: {names: "stress*", amount: vicen, cover: aicen, decay: 20}
create:  # New ice is 0.2 m thick. state.create.spread=null creates none.
  quantity: concentration
  amounts: {aicen: 1, vicen: 0.2}
  spread: 0.3
quantities:
  concentration: {sum: aicen, units: "1", bounds: [0, 1]}
  thickness: {sum: vicen, over: aicen, units: m, bounds: [0, null]}
  volume: {sum: vicen, units: m, bounds: [0, null]}
  snow_volume: {sum: vsnon, units: m, bounds: [0, null]}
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
  SAT_SEAICE_AGREG_SNOWVOLUME: snow_volume
  SAT_SEAICE_RADAR_FREEBOARD: freeboard
  SAT_SEAICE_LASER_FREEBOARD: total_freeboard
  SAT_U_SEAICE_COMPONENT: uvel
  SAT_V_SEAICE_COMPONENT: vvel
