"""Algorithms that choose points and weights."""

from ._coffee_house import coffee_house
from ._design import Design
from ._equilibrium import EquilibriumMeasure, equilibrium_measure
from ._herding import herding
from ._one_shot import fekete_points, projection_design, support_points
from ._refine import refine
from ._sequential import sequential_quadrature
from ._spectral import SpectralModel
from ._vertex_exchange import vertex_exchange

__all__ = [
    "Design",
    "EquilibriumMeasure",
    "SpectralModel",
    "coffee_house",
    "equilibrium_measure",
    "fekete_points",
    "herding",
    "projection_design",
    "refine",
    "sequential_quadrature",
    "support_points",
    "vertex_exchange",
]
