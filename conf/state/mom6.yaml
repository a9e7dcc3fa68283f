# MOM6 restarts. Give mesh= its ocean_geometry.nc or ocean_static.nc, whose `wet` marks the sea.
defaults:
  - none
  - _self_

variables: [Temp, Salt]
bounds: {Salt: [0, null]}
units: {Temp: degC, Salt: psu}
standard_names:  # With TEOS-10, say that Temp is sea_water_conservative_temperature and Salt sea_water_absolute_salinity.
  Temp: sea_water_potential_temperature
  Salt: sea_water_practical_salinity
  u: sea_water_x_velocity
  v: sea_water_y_velocity
layers: [Layer, zaxis_1]
thickness: h
coordinates: [geolat, geolon, geolat_u, geolon_u, geolat_v, geolon_v]
types:  # DART's, and IODA's.
  FLOAT_TEMPERATURE: Temp
  FLOAT_SALINITY: Salt
  CTD_TEMPERATURE: Temp
  CTD_SALINITY: Salt
  XBT_TEMPERATURE: Temp
  waterTemperature: Temp
  salinity: Salt
