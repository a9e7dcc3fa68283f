_target_: latentda.ETKF
debias: false
inflation: 1.0
rotate: false
