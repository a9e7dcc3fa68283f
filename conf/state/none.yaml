# No preset: the files speak for themselves. A preset gives any of these keys; docs/reference.md explains them.
variables: null
bounds: null
units: null
missing: null
layers: null
coordinates: null
levels: null
periodic: null
independent: false
member_dim: null
time_index: null
land: null
constraints: []
tracers: []
quantities: null
types: null
