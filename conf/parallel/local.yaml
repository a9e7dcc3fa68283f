kind: local
workers: null  # One for each core that this job may use.
threads: 1
