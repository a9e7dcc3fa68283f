# `python scripts/reference.py` writes this from the settings classes.
observed:
  value: null
  variable: null
  error_std: null
  error_floor: null
  units: null
  accept: null
  window: null
  at: null
  interpolation: auto
  coordinates: null
  bias: null
  hofx: false
  footprint: null
  role: assimilate
  duplicates: drop
  thin: null
  half_width: null
  optional: false
  source: null
  station: null
  standard_name: null
quality:
  gross: true
  sigma: null
  inflate: false
mesh: null
superobservations: false
withhold: 0.0
seed: 0
