"""A space as its user stated it: reading names and labels, and printing them."""
