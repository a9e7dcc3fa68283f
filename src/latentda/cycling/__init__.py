"""Twin experiments and the forecast-analysis loop."""
