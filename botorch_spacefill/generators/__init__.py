"""The front door: designs that need no tuning."""

from ._design import draw_design
from ._engine import DesignEngine
from ._subset import select_subset

__all__ = ["DesignEngine", "draw_design", "select_subset"]
