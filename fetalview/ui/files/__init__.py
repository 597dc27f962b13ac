"""Dialogs for importing and exporting recordings."""
