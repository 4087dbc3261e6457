"""Telling users how far the work has come, and what is compiling."""
