"""Whether and when use dies out, what it looks like until then, and whether it takes hold."""
