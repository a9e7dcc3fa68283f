# How every command uses Hydra. Jobs write their own log and config, once a folder is known to be theirs.
hydra:
  output_subdir: null
  job:
    name: ${hydra.job.config_name}
    chdir: false
  run:
    dir: outputs/${hydra.job.name}/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweeps/${now:%Y-%m-%d_%H-%M-%S_%f}
  callbacks:
    guard:
      _target_: latentda.commands.sweeps.SweepGuard
  job_logging:
    root:
      level: WARNING
