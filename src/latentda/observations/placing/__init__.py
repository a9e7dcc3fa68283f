"""From records to rows with an operator: the cell, the level and the unit of each."""
