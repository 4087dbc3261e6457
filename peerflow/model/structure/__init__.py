"""What can be read off the transition table: hazards, users, rates that are zero, and quantities."""
