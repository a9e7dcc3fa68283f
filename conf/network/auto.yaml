kind: auto  # A convolution for 2-D fields, and else a perceptron.
