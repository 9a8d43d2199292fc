"""One random point in each of thousands of slices of a space, all found at once."""
