"""Our methods in other optimisers. Import ``.ax`` or ``.optuna``; each needs its extra."""

from .._utils.classes import publish
from ._conditional_space import ConditionalSpace

__all__ = ["ConditionalSpace"]

publish(__name__, ConditionalSpace)
