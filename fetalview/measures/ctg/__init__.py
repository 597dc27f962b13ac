"""Cardiotocography: pure functions of a heart rate trace and a uterine trace."""
