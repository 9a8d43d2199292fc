"""A space as its user stated it: reading the arguments, and printing them."""
