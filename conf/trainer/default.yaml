accelerator: cpu  # For the fits. GPUs are untested.
threads: null  # All cores, or this job's share under a launcher.
progress: true
