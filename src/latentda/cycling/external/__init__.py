"""Cycle a model that is a command, and whose states are files."""
