# @package vae.fit
# The default.
callbacks: null
