_target_: latentda.Aquifer
size: 48
contrast: 50.0
error: 0.05
