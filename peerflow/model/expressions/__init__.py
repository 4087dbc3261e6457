"""Expressions: parsed, lowered to programs, differentiated and bounded."""
