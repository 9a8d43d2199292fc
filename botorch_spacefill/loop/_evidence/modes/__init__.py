"""Other modes than the best known one: looking for them, and filling them in."""
