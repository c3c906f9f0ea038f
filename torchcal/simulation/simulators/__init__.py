"""The kinds of simulator that a study can declare."""
