"""The deterministic backend."""
