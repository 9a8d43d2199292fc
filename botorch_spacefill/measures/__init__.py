"""What is integrated against."""

from .._utils.classes import publish
from ._base import DiscreteMeasure, Measure
from ._composite import MixtureMeasure, ProductMeasure
from ._distributions import reader as _reader  # noqa: F401  It registers itself.
from ._distributions import scipy_reader as _scipy_reader  # noqa: F401  So does this.
from ._distributions.copula import GaussianCopula
from ._gaussian import GaussianMeasure
from ._uniform import UniformMeasure

__all__ = [
    "DiscreteMeasure",
    "GaussianCopula",
    "GaussianMeasure",
    "Measure",
    "MixtureMeasure",
    "ProductMeasure",
    "UniformMeasure",
]

publish(
    __name__,
    DiscreteMeasure,
    GaussianCopula,
    GaussianMeasure,
    MixtureMeasure,
    ProductMeasure,
    UniformMeasure,
)
