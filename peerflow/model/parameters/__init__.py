"""Values that are worked out, varied or drawn, and the order in which they override each other."""
