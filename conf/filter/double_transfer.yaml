defaults:
  - double_clima
  - parts/finetune@_here_
  - _self_

name: double_transfer
