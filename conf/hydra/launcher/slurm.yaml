# One Slurm task per job. A job that runs out of time is requeued, and resumes.
defaults:
  - submitit_slurm
  - _self_

cpus_per_task: 2
mem_gb: 4
timeout_min: 60
max_num_timeout: 10
