defaults:
  - single_clima
  - parts/finetune@_here_
  - _self_

name: single_transfer
