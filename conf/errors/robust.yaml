# `python scripts/reference.py` writes this from the settings classes.
kind: robust
correlation: null
checkpoint: null
unbiased: false
threshold: 1.345
core: 1.0
