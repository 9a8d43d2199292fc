"""Sequential Bayesian quadrature of a function, in one call or by ask and tell."""

from .._utils.classes import publish
from ._bayes_quad import bayes_quad
from ._evidence.result import Evidence
from ._failure.result import FailureProbability
from ._failure_probability import failure_probability
from ._log_evidence import log_evidence
from ._loop import QuadratureLoop

__all__ = [
    "Evidence",
    "FailureProbability",
    "QuadratureLoop",
    "bayes_quad",
    "failure_probability",
    "log_evidence",
]

publish(__name__, Evidence, FailureProbability, QuadratureLoop)
