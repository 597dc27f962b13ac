"""Tracking of one heart's beats in noisy leads, shared by the maternal and fetal detectors."""
