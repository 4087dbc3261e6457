"""Expressions, the immutable model, its checks, and the transition table that engines read."""
