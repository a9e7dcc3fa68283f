defaults:
  - hybrid
  - parts/anomaly_vae@_here_
  - _self_

name: latent_hybrid
