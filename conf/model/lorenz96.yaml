_target_: latentda.Lorenz96
size: 40
forcing: 8.0
dt: 0.05
