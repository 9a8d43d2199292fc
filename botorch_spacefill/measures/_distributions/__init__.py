"""Torch distributions as measures."""
