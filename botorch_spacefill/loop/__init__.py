"""Sequential Bayesian quadrature of a function, in one call or by ask and tell."""

from .._utils.classes import publish
from ._bayes_quad import bayes_quad
from ._evidence.result import Evidence
from ._log_evidence import log_evidence
from ._loop import QuadratureLoop

__all__ = ["Evidence", "QuadratureLoop", "bayes_quad", "log_evidence"]

publish(__name__, Evidence, QuadratureLoop)
