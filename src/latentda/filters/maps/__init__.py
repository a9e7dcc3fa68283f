"""The spaces in which a filter updates the members, and measures their misfit."""
