# @package vae.fit
# The default: the rate falls to 0 over the steps of each fit.
scheduler: null
