"""Readers for MAT files, NumPy files and in-memory arrays."""
