"""Format-independent reading and writing of mark files."""
