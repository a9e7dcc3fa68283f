# @package _global_
# The case that Pasmans et al. (2025) point to: stresses confined by the Mohr-Coulomb envelope.
# The LETKF's forecast CRPS should be near 0.6 of that with no assimilation.
defaults:
  - /filter@baselines.letkf: letkf
  - override /model: sea_ice
  - override /observation: sea_ice
  - override /vae: field
  - override /filter: cell_letkf
  - override /filter@baselines.etkf: null
  - override /filter@baselines.etkf_debiased: null

name: sea_ice
steps: 576
spin_up: 144
ensemble:
  size: 32
replicates:
  climatologies: 1
  runs: 4
vae:
  steps: 2880
  every: 12
  fit:
    epochs: 20
baselines:
  letkf:  # As in tuning/sea_ice.yaml. It knows of the envelope if the job's filter does.
    constraints: ${oc.select:filter.constraints,true}
    iterations: 2
    relaxation: 0.3
    localisation: {half_width: 104, stride: 2}
