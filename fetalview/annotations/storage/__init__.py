"""On-disk storage of marks: the mark file, its journal, its lock and its location."""
