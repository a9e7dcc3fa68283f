# Every row counts as its stated mean and variance say, even an outlier.
defaults:
  - robust
  - _self_

kind: stated
