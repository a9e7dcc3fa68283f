"""What a state vector means: its variables, cells, distances and constraints."""
