"""The chance of a table under a model: its readings, a filter for each method, and the surface over free values."""
