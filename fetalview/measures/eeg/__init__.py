"""Measures of EEG: spectra, trends, bursts, patterns, and averages locked to beats or events."""
