# @package _global_
# All local filters, with and without the envelope, in the usual climate and on ice half as thick and as strong.
defaults:
  - override /experiment: sea_ice
  - override /filter@baselines.no_da: null

model:
  weakening: ${model.thinning}
store:
  every: 4  # With all ensembles, the sweep would write 10 GB.
baselines:  # The report pairs every job with the free run beside the LETKF.
  letkf: null
  no_da: ${latentda.only_for:${filter.name},letkf,{_target_:latentda.NoDA,name:no_da}}
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model.thinning: 1.0,0.5
      filter: cell_letkf,latent_letkf,cell_letkf_transfer,letkf,logit_letkf
      ++filter.constraints: false,true
