# Your own model. Give step and initial as {_target_: module.function, _partial_: true}.
_target_: latentda.FunctionModel
step: ???
initial: ???
noise: 0.0
names: []
positions: null
period: null
bounds: null
vectorised: false
constraints: []
