"""Readers and writers for recordings and marks, with one module per file format."""
