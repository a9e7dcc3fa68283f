"""The ensemble transform, and one file per family of filters."""
