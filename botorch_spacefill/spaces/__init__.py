"""Spaces with constraints, levels, categories and log scales."""

from .._utils.classes import publish
from ._space import DesignSpace
from ._stated import mapping  # noqa: F401  It registers itself.

__all__ = ["DesignSpace"]

publish(__name__, DesignSpace)
