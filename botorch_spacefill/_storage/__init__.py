"""Everything that opens what earlier releases stored. No other part knows an old format."""

from .moved import former_names
from .versions import check_version

__all__ = ["check_version", "former_names"]
