# `python scripts/reference.py` writes this from the settings classes.
checkpoint: null
anomalies: null
variables: null
bounds: null
mask: null
encoding: null
map: true
tiles:
  size: null
  above_mb: 128
  memory_mb: 800
