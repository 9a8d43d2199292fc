"""What is integrated against."""

from ._base import Measure
from ._composite import MixtureMeasure, ProductMeasure
from ._discrete import DiscreteMeasure
from ._gaussian import GaussianMeasure
from ._uniform import UniformMeasure

__all__ = [
    "DiscreteMeasure",
    "GaussianMeasure",
    "Measure",
    "MixtureMeasure",
    "ProductMeasure",
    "UniformMeasure",
]
