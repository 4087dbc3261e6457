"""Drawings of people on their network."""
