"""History matching: ruling out settings that cannot have made the observations."""
