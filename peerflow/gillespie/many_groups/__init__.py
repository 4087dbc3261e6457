"""The methods "ssa" and "tau" for many groups, at a cost for each transition that does not grow with their number."""
