"""Vendor formats, parsed by MNE-Python and bioread, which are imported lazily."""
