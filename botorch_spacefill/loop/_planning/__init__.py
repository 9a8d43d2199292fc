"""Which points a loop evaluates next, and when it stops."""
