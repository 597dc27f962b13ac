"""Disagreements between raters, and a consensus draft from their common marks."""
