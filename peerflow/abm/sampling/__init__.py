"""How the next event is drawn, and what it does to the people."""
