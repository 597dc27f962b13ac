"""The trace view: lanes, mark rows and strips on one time axis, painted with QPainter."""
