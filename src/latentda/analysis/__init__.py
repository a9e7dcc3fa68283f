"""One analysis from files to files, in memory or tile by tile."""
