"""Optimal control, by Pontryagin's principle."""
