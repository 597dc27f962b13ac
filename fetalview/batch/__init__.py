"""Batch processing of recordings: output files, the worklist and annotation exchange."""
