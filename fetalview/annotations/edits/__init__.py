"""Rater edit operations. Each function creates one undo entry."""
