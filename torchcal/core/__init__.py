"""Parameters, supports, studies, observations, scores and errors. No I/O."""
