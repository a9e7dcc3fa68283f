"""Where the members live: in memory, or in files that are read piece by piece."""
