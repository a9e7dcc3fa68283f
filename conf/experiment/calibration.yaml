# @package _global_
# For `latentda calibrate`: your own model. docs/calibration.md goes through it.
parameters: ???
observations: ???

hydra:
  run:
    dir: outputs/calibration  # The same command finds its work again.
