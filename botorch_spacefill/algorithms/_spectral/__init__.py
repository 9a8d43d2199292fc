"""The Karhunen-Loeve route to a design."""

from .model import SpectralModel

__all__ = ["SpectralModel"]  # Pickles look for it here.
