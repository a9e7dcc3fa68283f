"""Observation formats, one to a file. Each yields records, and knows nothing of the prior."""
