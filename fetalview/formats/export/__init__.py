"""Format-independent export preprocessing."""
