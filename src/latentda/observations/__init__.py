"""Observation operators and error distributions."""
