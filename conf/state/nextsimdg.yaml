# neXtSIM-DG states. hice and hsnow are volumes per unit area of the cell.
defaults:
  - none
  - _self_

variables: [cice, hice, hsnow]
bounds: {cice: [0, 1], hice: [0, null], hsnow: [0, null]}
units: {cice: fraction, hice: m, hsnow: m}
land: 0
polynomial: [dg_comp, dgstress_comp]
standard_names: {u: sea_ice_x_velocity, v: sea_ice_y_velocity}
constraints:
  - {_target_: latentda.EmptyWhere, variables: [hice, hsnow], carrier: cice}
  - {_target_: latentda.EmptyWhere, variables: [cice, hsnow], carrier: hice}
quantities:
  concentration: {sum: cice, units: "1", bounds: [0, 1]}
  thickness: {sum: hice, over: cice, units: m, bounds: [0, null]}
  volume: {sum: hice, units: m, bounds: [0, null]}
  snow_depth: {sum: hsnow, over: cice, units: m, bounds: [0, null]}
