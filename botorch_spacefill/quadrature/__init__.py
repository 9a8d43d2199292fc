"""Quadrature rules, and the integrals of fitted models."""

from ._integrate import integrate
from ._rule import QuadratureRule, blue_rule, quadrature_rule

__all__ = [
    "QuadratureRule",
    "blue_rule",
    "integrate",
    "quadrature_rule",
]
