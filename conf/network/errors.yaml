# @package _global_
# The error VAE. `data` names the diagnostics files of earlier analyses.
defaults:
  - override /errors: learn

network:
  kind: errors
  steps: 3000
