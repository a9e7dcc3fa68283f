"""Models' files: read their fields as a state, and write an analysis back."""
