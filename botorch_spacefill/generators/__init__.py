"""The default designs, which leave the user no kernel or algorithm to choose."""

from .._utils.classes import publish
from ._draw import draw_design
from ._engine import DesignEngine
from ._samples import draw_spacefill_samples
from ._subset import select_subset

__all__ = ["DesignEngine", "draw_design", "draw_spacefill_samples", "select_subset"]

publish(__name__, DesignEngine)
