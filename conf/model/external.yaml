# A command, for experiment=external.
command: ???  # Words, with {input}, {output}, {start}, {stop}, {member} and {folder}.
states: null  # A pattern, in {folder}, of files with the member's states within the window.
jobs: null
timeout: null
retries: 0
replace_failed: false
keep: 2
