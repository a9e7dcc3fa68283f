defaults:
  - parts/plain@_here_
  - parts/first_vae@_here_
  - parts/sampled@_here_
  - _self_

name: single_clima
