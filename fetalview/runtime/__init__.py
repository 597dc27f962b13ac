"""Worker processes and the disk cache."""
