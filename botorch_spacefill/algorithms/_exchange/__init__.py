"""Algorithms that move mass between points, on one shared loop."""
