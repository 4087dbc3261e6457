"""What an intervention changes: scenarios, network experiments, and each person's history."""
