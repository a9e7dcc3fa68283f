# How `analyse` and `cycle` read files of observations.
observed:
  value: null
  variable: null
  coordinates: null
  units: null
  error_std: null
  error_floor: null
  bias: null
  accept: null
  window: null
  at: null
  interpolation: nearest
  footprint: null
  hofx: false
  role: assimilate
  duplicates: drop
  thin: null
  half_width: null
  optional: false
