# What suits each filter. docs/configuration.md explains the table, and docs/results.md has the expected scores.
letkf:
  filter: {inflation: 1.1, localisation: {half_width: 4, stride: 2}}
enoi:
  ensemble: {size: 1}
  filter:
    localisation: {half_width: 3, stride: 1}
    extra:
      count: 96
      run:
        members: 20
        cycles: 200
        spin_up: 30
        validation: 50
        filter:
          _target_: latentda.ETKF
          inflation: 1.03
          half_gain: true
          localisation: {_target_: latentda.Localisation, half_width: 8, stride: 2}
hybrid:
  like: enoi
  ensemble: {size: 4}
  filter: {half_gain: true, inflation: 1.15, localisation: {half_width: 6, stride: 2}}
latent_enoi:
  like: enoi
  beside: [enoi]
  filter: {localisation: {half_width: 5, stride: 2}}
latent_hybrid:
  like: hybrid
  beside: [hybrid]
  filter: {inflation: 1.12, localisation: {half_width: 10}}
