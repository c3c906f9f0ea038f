"""What was observed, put in the output's terms."""
