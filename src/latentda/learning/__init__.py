"""Networks, the ELBO, the Lightning modules and their fitting."""
