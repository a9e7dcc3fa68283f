"""Dynamics: state in, state out."""
