_target_: latentda.ETKF
debias: true
iterations: 1
relaxation: 0.0
prior_inflation: 1.0
posterior_inflation: null  # null takes the value of its short name, inflation.
inflation: null
rotate: false
constraints: true
adaptive_inflation: null  # null adapts from the second analysis on, unless an inflation or a relaxation is given.
half_gain: false
outlier_threshold: 3.0
