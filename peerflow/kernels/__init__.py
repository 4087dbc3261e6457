"""Rates turned into compiled code, its disk cache, random streams, and the threads that share out runs."""
