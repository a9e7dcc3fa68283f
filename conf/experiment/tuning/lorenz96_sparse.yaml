# What suits each filter. docs/configuration.md explains the table, and docs/results.md has the expected scores.
letkf:
  filter: {inflation: 1.05, localisation: {half_width: 3}}
enoi:
  ensemble: {size: 1}
  filter:
    localisation: {half_width: 3}
    extra:
      count: 96
      run:
        members: 40
        cycles: 1000
        spin_up: 100
        validation: 300
        filter: {_target_: latentda.ETKF, inflation: 1.02, localisation: {_target_: latentda.Localisation, half_width: 8}}
hybrid:
  like: enoi
  ensemble: {size: 10}
  filter: {inflation: 1.05}
latent_enoi:  # Analysis steps gained nothing here.
  like: enoi
  beside: [enoi]
  filter: {localisation: {half_width: 5}, extra: {network: {steps: 2000, analysis_steps: 0}}}
latent_hybrid:
  like: hybrid
  beside: [hybrid, letkf]
  filter: {inflation: 1.08, localisation: {half_width: 5}, extra: {network: {steps: 2000, analysis_steps: 0}}}
