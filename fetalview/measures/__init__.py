"""Metrics computed from signals and beats: scores, heart rate, spectra, agreement."""
