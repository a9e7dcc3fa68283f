# What suits each filter. docs/configuration.md explains the table, and docs/results.md has the expected scores.
etkf:
  ensemble: {size: 10}
  filter: {inflation: 1.02, rotate: true}
etkf_debiased: {like: etkf}
single_clima:
  filter: {rotate: true}
single_transfer: {like: single_clima}
double_clima: {like: single_clima}
double_transfer: {like: single_clima}
latent_resampling:  # The ensemble is far narrower than the VAE's reconstruction error, so members keep theirs.
  filter: {state_map: {keep_residual: 1.0}, candidates: 16, bandwidth: 0.15, floor: 0.006, min_effective: 1.0}
latent_resampling_transfer: {like: latent_resampling}
