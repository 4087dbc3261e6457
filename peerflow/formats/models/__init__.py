"""Model files, their schedules, and models that are made from others."""
