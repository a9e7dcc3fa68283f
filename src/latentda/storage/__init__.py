"""Results, checkpoints, and users' fields and observation tables."""
