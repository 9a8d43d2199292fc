"""What a fitted model says: the distribution of its output, and the part of each input in it."""

from .._utils.classes import publish
from ._distribution import OutputDistribution
from ._estimate import Estimate
from ._marginal import marginalize
from ._propagate import propagate
from ._shapley import shapley_effects
from ._sobol import sobol_indices

__all__ = [
    "Estimate",
    "OutputDistribution",
    "marginalize",
    "propagate",
    "shapley_effects",
    "sobol_indices",
]

publish(__name__, Estimate, OutputDistribution)
