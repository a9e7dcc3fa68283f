defaults:
  - etkf
  - _self_

name: etkf_debiased
debias: true
