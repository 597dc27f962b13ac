"""Steps that unmix several leads into sources."""
