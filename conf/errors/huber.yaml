# Huber's weights, with no network.
defaults:
  - robust
  - _self_

kind: huber
