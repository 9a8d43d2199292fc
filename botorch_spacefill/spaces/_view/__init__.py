"""What the other packages may ask of a space. They touch none of a `DesignSpace`'s own fields."""

from ...measures import Measure
from .._space import DesignSpace
from .._stated.arguments import read_fixed
from .moves import Moves
from .product import ProductView, factors_of
from .space import SpaceView

__all__ = ["Moves", "SpaceView", "read_fixed", "view_of"]


def view_of(measure: Measure) -> SpaceView | None:
    """Return a measure's view; None if its columns are plain numbers, best served in raw units."""
    factors = factors_of(measure)
    views = [SpaceView(part) if isinstance(part, DesignSpace) else None for part in factors]
    if factors == [measure] and views[0] is not None:
        return views[0]
    description = measure._description
    if description.categorical or description.logarithmic or any(v and not v.is_box for v in views):
        return ProductView(measure, factors, views)
    return None
