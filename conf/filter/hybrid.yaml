# The LETKF with stored anomalies beside its members.
defaults:
  - letkf
  - /latentda/Anomalies@extra
  - /latentda/ArchiveRun@extra.run  # How a twin makes its archive.
  - _self_

name: hybrid
