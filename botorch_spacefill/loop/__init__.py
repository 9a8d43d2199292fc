"""Sequential Bayesian quadrature of a function, in one call or by ask and tell."""

from .._utils.classes import publish
from ._bayes_quad import bayes_quad
from ._loop import QuadratureLoop

__all__ = ["QuadratureLoop", "bayes_quad"]

publish(__name__, QuadratureLoop)
