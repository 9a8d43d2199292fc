"""The paper's algorithms, which choose points and weights for a kernel that the user chooses."""

from ._continuous.one_shot import fekete_points, projection_design, support_points
from ._continuous.refine import refine
from ._design import Design
from ._exchange.equilibrium import EquilibriumMeasure, equilibrium_measure
from ._exchange.vertex_exchange import vertex_exchange
from ._greedy.coffee_house import coffee_house
from ._greedy.herding import herding
from ._greedy.sequential import sequential_quadrature
from ._spectral.model import SpectralModel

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
