# Tuned on seeds from 1000 up.
letkf:
  filter: {localisation: {half_width: 20}}
logit_letkf:
  filter: {localisation: {half_width: 20}}
level_set_letkf:
  filter: {localisation: {half_width: 20}}
latent_letkf:
  filter: {localisation: {half_width: 24}}
