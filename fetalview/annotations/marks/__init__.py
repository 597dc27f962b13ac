"""Immutable mark data, and the values derived from it."""
