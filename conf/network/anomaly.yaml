kind: anomaly  # `data` names past ensembles; or past forecasts, with `analyses`.
