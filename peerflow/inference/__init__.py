"""Learning from data: likelihoods, fits, posteriors and forecasts."""
