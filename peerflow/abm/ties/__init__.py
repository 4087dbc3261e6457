"""The ties during a run: how they are stored, and how they change."""
