"""Users' files: fields, restarts and observations."""
