# `python scripts/reference.py` writes this from the settings classes.
accelerator: cpu
threads: null
progress: true
