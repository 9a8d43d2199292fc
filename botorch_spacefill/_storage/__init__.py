"""The migrations of what earlier releases stored, and the names of classes that have moved."""

from .moved import former_names
from .versions import check_version

__all__ = ["check_version", "former_names"]
