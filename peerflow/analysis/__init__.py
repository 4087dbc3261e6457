"""Questions about a model: R0, equilibria, extinction, sensitivity, fitting and interventions."""
