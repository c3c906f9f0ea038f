"""A study file, and the designs, runs and records that it points at."""
