defaults:
  - /latentda/analysis.error_choice.ErrorChoice@_here_
