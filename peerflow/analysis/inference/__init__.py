"""Fitting a model's values to observations."""
