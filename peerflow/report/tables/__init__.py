"""Results and networks as tables."""
