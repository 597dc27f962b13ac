"""Published single-lead beat detectors."""
