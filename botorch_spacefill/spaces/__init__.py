"""Spaces with constraints, levels, categories and log scales."""

from ._space import DesignSpace

__all__ = ["DesignSpace"]
