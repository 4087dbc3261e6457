"""How a community is observed: the distributions, their formulas, and synthetic data."""
