defaults:
  - etkf_plain
  - _self_

name: etkf_debiased
debias: true
