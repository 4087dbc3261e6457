"""How many runs are shown beside their mean: as a band, and one by one."""

BAND = (0.05, 0.95)
"""The quantiles between which the band lies."""
PATHS = 5
