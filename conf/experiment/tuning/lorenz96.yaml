# What suits each filter. docs/configuration.md explains the table, and docs/results.md has the expected scores.
etkf:
  ensemble: {size: 24}
  filter: {rotate: true}  # The published inflation of 1.013 loses the truth in some replicates.
etkf_debiased:
  like: etkf
  filter: {adaptive_inflation: null}
letkf:
  ensemble: {size: 7}
  filter: {inflation: 1.04, rotate: true, localisation: {half_width: 7.3}}
latent_etkf:
  like: etkf
  ensemble: {size: 40}
particle:
  filter: {jitter: 0.3, min_effective: 0.2}

single_clima:
  filter: {inflation: 1.02, rotate: true}
single_transfer: {like: single_clima}
double_clima: {like: single_clima}
double_transfer: {like: single_clima}
latent_resampling:
  filter: {state_map: {keep_residual: 1.0}, candidates: 16, bandwidth: 0.08, floor: 0.03, min_effective: 1.0}

letkf_learn:  # A fixed inflation that suits one kind of error can lose the truth with another.
  filter: {inflation: null}

enoi:
  ensemble: {size: 1}
  filter:
    localisation: {half_width: 3}
    extra:
      count: 256
      run:
        members: 24
        cycles: 1000
        spin_up: 150
        validation: 200
        filter: {_target_: latentda.ETKF, inflation: 1.02, localisation: {_target_: latentda.Localisation, half_width: 12}}
  replicates: {climatologies: 1}
  baselines: {etkf: null, etkf_debiased: null}
hybrid:
  like: enoi
  ensemble: {size: 3}
  filter: {inflation: 1.05, extra: {count: 96}}
latent_enoi:
  like: enoi
  beside: [enoi]
  filter: {localisation: {half_width: 6}, extra: {count: 96}}
latent_hybrid:
  like: hybrid
  beside: [hybrid]
  filter: {localisation: {half_width: 6}}
