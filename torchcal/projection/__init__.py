"""What a posterior means: maps, their scores, and where to run next."""
