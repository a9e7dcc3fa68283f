_target_: latentda.Circle
amplitude: 0.0
stretch: 0.1
period: 50
