"""Columns of levels: balance each one, cross any two, and spread out the points of each level."""
