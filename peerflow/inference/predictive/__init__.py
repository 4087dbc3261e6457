"""What a posterior implies, once it is sampled: predictions, replicated data, smoothed states and derived values."""
