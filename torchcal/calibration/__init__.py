"""The Pyro model of an observation, and its samplers."""
