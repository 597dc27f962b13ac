"""Accuracy, confidence calibration and speed of `auto`: python -m benchmarks.accuracy."""
