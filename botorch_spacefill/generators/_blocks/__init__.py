"""Designs in blocks, such as plates, within which some columns take one value."""
