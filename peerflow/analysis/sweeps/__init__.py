"""A model over a grid of values."""
