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
  help:
    template: |
      latentda ${hydra.job.name} [key=value ...]

      Choose from a group with group=option. Add -m to sweep over comma-separated values.

      $APP_CONFIG_GROUPS
      The settings, each of which key.subkey=value overrides:

      $CONFIG
