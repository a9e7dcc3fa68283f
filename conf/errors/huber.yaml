# Huber's weights, with no network.
defaults:
  - stated
  - _self_

kind: huber
