"""Heart rate, heart rate variability and beat morphology."""
