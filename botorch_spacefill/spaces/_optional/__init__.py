"""Spaces with optional columns: a union of slices, one for each pattern of present columns."""
