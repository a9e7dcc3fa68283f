# The stated mean and variance.
kind: stated
correlation: null  # A length; or, with errors=learn, learn.
checkpoint: null
unbiased: false
threshold: 1.345
core: 1.0
