"""Each kind of constraint: reading it, and testing points against it."""

from ..._storage import former_names

__getattr__ = former_names(__name__)
