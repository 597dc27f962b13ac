"""Chain comparison and tuning: the Compare and Sweep tabs, and the cohort view."""
