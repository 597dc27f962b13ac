"""A recording with its marks: edits, history, raters, references and storage."""
