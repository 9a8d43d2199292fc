"""A model of an experiment's results: an average of ANOVA GPs, as a BoTorch model."""

from .._utils.classes import publish
from ._fit import fit_surrogate
from ._left_out import LeftOut
from ._surrogate import Surrogate

__all__ = ["LeftOut", "Surrogate", "fit_surrogate"]

publish(__name__, LeftOut, Surrogate)
