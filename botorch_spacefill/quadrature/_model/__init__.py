"""Read a fitted model as GPs on one algebra. `reader` is the door, and gives a `ModelReading`."""

from .process import Process

__all__ = ["Process"]  # Pickles look for it here.
