# The LETKF with stored anomalies beside its members.
defaults:
  - letkf
  - _self_

name: hybrid
extra:
  _target_: latentda.Anomalies
  weight: null  # null learns it from the innovations.
  margin: null
  members_weight: 1.0
  half_width: null
  count: null
  season: null
  run:  # How a twin makes its archive.
    _target_: latentda.ArchiveRun
    members: 24
    cycles: 300
    spin_up: 50
    filter: null
    validation: 100
