"""Questions about a model: R0, equilibria, extinction and what comes before it."""
