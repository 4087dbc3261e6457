"""The backends set against each other."""
