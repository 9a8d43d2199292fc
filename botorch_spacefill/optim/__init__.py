"""The next runs within a space, and the best ones at the end."""

from ._optimize import optimize_acqf_space
from ._recommend import recommend
from ._suggest import suggest

__all__ = ["optimize_acqf_space", "recommend", "suggest"]
