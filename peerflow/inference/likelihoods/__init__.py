"""The likelihood of a table under a model: its observations, and a filter for each method."""
