_target_: latentda.Kolmogorov
size: 32
drag: 0.1
viscosity: 1.0e-4
forcing: 4.0
dt: 0.03333333333333333
