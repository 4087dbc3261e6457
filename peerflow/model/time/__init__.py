"""The calendar, and what a model does at set times or on conditions."""
