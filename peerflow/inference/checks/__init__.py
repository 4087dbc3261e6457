"""Whether a model fits its data, and which of several models the data favour."""
