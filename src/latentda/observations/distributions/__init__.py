"""The distributions of observation errors."""
