"""How probable the observations are, given the parameters."""
