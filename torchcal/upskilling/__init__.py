"""Fine flood events from coarse ones."""
