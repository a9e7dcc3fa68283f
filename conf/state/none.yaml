defaults:
  - /latentda/ensemble.files.preset.Preset@_here_
