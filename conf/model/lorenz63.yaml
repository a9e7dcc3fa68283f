_target_: latentda.Lorenz63
dt: 0.01
