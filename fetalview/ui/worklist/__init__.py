"""The worklist: a directory of recordings, and navigation through it."""
