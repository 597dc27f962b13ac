"""Beat and span annotation in the main window."""
