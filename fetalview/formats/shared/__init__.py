"""Code shared by the readers and writers of several formats."""
