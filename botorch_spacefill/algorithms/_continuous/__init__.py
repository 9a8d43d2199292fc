"""Algorithms that move all the points at once, by their gradients."""
