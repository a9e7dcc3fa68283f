# @package _global_
# Optuna looks for the settings with the best `objective`. Keys that the command line sweeps take the place of `params`.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      filter.inflation: interval(1.0, 1.3)
    n_trials: 12
    n_jobs: 1
    direction: minimize
    max_failure_rate: 1.0  # A trial that fails does not end the search.
    sampler:
      seed: 0  # The same command tries the same values, so it resumes in its folder.
      n_startup_trials: 5
