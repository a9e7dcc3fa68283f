# The paper's ETKF ignores the error's mean, and adapts nothing.
etkf:
  filter: {debias: false, adaptive_inflation: false, outlier_threshold: null}
