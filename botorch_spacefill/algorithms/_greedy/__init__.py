"""Algorithms that add one point at a time, on one shared loop."""
