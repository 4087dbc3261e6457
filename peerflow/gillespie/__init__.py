"""Well-mixed random runs: Gillespie's direct method, and tau-leaping."""
