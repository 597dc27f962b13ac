"""A chain of steps, its file, its runner and its result."""
