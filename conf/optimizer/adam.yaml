# @package vae.fit
# The default. The learning rate of any optimiser is vae.fit.rate.
optimizer: null
