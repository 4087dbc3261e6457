"""The network engine as a Mesa model. Its people are views: their states live in the compiled engine."""
