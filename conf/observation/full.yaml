_target_: latentda.Observing
operator: null  # The whole state.
std: 1.0
skewness: 0.0
error: null
every: 1
times: null
missing: 0.0
positions: null
vectorised: false
samples: []
degrees: null
contamination: 0.0
clean: 0.4
correlation: null
understated: 1.0
