_target_: latentda.ETKF
debias: false
iterations: 1
relaxation: 0.0
prior_inflation: 1.0
posterior_inflation: null  # null takes the value of its short name, inflation.
inflation: 1.0
rotate: false
constraints: true
adaptive_inflation: false
half_gain: false
