"""The `Network`, its generators, rewiring and centrality."""
