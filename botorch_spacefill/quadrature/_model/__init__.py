"""Read a fitted model, and condition its integral on its data."""

from .process import Process

__all__ = ["Process"]  # Pickles look for it here.
