"""Services for UI features: actions, jobs, the live chain and settings, in one typed context."""
