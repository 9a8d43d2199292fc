"""The paper's algorithms, which choose points and weights for a kernel that the user chooses."""

from .._utils.classes import publish
from ._design import Design
from ._equilibrium import EquilibriumMeasure, equilibrium_measure
from ._exchange import vertex_exchange
from ._greedy import coffee_house
from ._herding import herding
from ._one_shot import fekete_points, projection_design, support_points
from ._refine import refine
from ._sequential import sequential_quadrature
from ._spectral import SpectralModel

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


publish(__name__, Design, EquilibriumMeasure, SpectralModel)
