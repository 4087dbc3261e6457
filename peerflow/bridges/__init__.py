"""The methods set against each other."""
