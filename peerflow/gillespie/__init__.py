"""Well-mixed random runs: exact, and by tau-leaping."""
