"""The families of GP, the search for their parameters, and their weights."""
