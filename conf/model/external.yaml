# `python scripts/reference.py` writes this from the settings classes.
command: ???
states: null
jobs: null
timeout: null
retries: 0
replace_failed: false
keep: 2
templates: []
keep_output: true
own_clock: false
