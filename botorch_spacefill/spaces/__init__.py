"""Spaces with constraints, levels, categories and log scales."""

from .._utils.classes import publish
from ._space import DesignSpace

__all__ = ["DesignSpace"]

publish(__name__, DesignSpace)
