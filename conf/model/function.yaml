# Your own model. Give step and initial as {_target_: module.function, _partial_: true}.
defaults:
  - /latentda/FunctionModel@_here_
