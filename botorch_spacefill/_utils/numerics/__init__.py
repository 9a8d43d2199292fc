"""Linear algebra, distances and local optimisation."""
