"""Quadrature rules, and the integrals of fitted models."""

from ._rule import QuadratureRule, blue_rule, quadrature_rule

__all__ = [
    "QuadratureRule",
    "blue_rule",
    "quadrature_rule",
]
