defaults:
  - single_clima
  - _self_

name: single_clima_debiased
debias: true
