"""The chain panel: steps, their parameter controls, and their diagnostic plots."""
