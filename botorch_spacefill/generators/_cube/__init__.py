"""Designs on the unit cube."""
