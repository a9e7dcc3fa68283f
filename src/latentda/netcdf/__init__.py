"""netCDF and its conventions, for models' files and observations alike."""
