"""The time of each task through the command line, Python and the window."""
