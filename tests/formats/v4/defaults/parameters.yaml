drag: {mean: 1, std: 0.5}
