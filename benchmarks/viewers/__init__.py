"""Viewer drivers for the paging benchmark, each run in a separate process."""
