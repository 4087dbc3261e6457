"""Posteriors, and forecasts from them."""
