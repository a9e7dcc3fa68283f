"""Hydra finds its plugins in this namespace package. These two serve the config group `latentda`."""

from latentda.config.schemas import SchemaSearchPath, SchemaSource

__all__ = ["SchemaSearchPath", "SchemaSource"]
