"""Calibrate a model's parameters: the one loop, with iterations in place of times."""
