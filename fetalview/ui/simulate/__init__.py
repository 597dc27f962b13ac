"""The simulator's dialog."""
