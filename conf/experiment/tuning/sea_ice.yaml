# What suits each filter. docs/configuration.md explains the table, and docs/sea-ice.md has the expected scores.
# The first four are from: python benchmarks/sea_ice.py --tune FILTER --shared "seed=1000 replicates.runs=1"
# Their half-widths were then chosen again, on four replicates of that seed.
letkf:
  filter: {iterations: 2, relaxation: 0.3, inflation: 1.0, localisation: {half_width: 104, stride: 2}}
logit_letkf:
  filter: {iterations: 4, relaxation: 0.0, inflation: 1.0, localisation: {half_width: 104, stride: 2}}
latent_letkf:
  filter: {iterations: 2, relaxation: 0.3, inflation: 1.0, localisation: {half_width: 80, stride: 2}}
cell_letkf:
  filter: {iterations: 4, relaxation: 0.3, inflation: 1.0, localisation: {half_width: 128, stride: 2}}
cell_letkf_transfer: {like: cell_letkf}

enoi:
  ensemble: {size: 1}
  filter:
    half_gain: true
    localisation: {half_width: 140, stride: 2}
    extra:
      count: 192
      margin: 0.6
      run:
        members: 32
        cycles: 24
        spin_up: 6
        validation: 4
        filter:
          _target_: latentda.ETKF
          relaxation: 0.3
          localisation: {_target_: latentda.Localisation, half_width: 104, stride: 2}
  replicates: {runs: 2}
  baselines: {letkf: null}
hybrid:
  like: enoi
  ensemble: {size: 8}
  filter: {inflation: 1.0, localisation: {half_width: 70}, extra: {half_width: 230}}
latent_enoi:  # Analysis steps gained nothing here.
  like: enoi
  beside: [enoi]
  filter: {extra: {network: {analysis_steps: 0}}}
latent_hybrid:
  like: hybrid
  beside: [hybrid]
  filter: {extra: {network: {analysis_steps: 0}}}
