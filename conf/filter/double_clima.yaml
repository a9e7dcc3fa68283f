defaults:
  - single_clima
  - parts/second_vae@_here_
  - _self_

name: double_clima
