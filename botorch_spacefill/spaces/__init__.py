"""Spaces with constraints, levels, categories and log scales."""

from .._utils.classes import publish
from . import _mapping  # noqa: F401  It registers itself.
from ._space import DesignSpace

__all__ = ["DesignSpace"]

publish(__name__, DesignSpace)
