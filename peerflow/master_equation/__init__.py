"""The master equation of a well-mixed community: its states, and their chances and mean times."""
