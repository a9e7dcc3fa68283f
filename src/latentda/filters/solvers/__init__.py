"""From whitened innovations to the weights of the members, globally or at each site."""
