# @package _global_
# A fixed inflation that suits one kind of error can lose the truth with another.
filter:
  inflation: 1.0
  adaptive_inflation: true
