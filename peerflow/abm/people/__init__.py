"""Who is on the network at the start."""
