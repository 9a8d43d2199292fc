"""Maps from the unit cube onto the measures that have one, and back."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..measures import DiscreteMeasure, GaussianMeasure, Measure, ProductMeasure, UniformMeasure
from ..measures._distributions.line import Line
from ..spaces import DesignSpace


class Chart(NamedTuple):
    """Carries uniform points of a cube to points of a measure, in float64."""

    dim: int
    from_cube: Callable[[Tensor], Tensor]
    to_cube: Callable[[Tensor], Tensor]
    scales: Tensor | None  # The lengthscales along the cube's axes, up to a common factor.


def find_chart(measure: Measure, lengthscales: Tensor | None) -> Chart | None:
    if isinstance(measure, DesignSpace):
        return _space_chart(measure, lengthscales) if measure._polytope is None else None
    if isinstance(measure, GaussianMeasure) and len(measure._blocks()) < measure.dim:
        return _gaussian_chart(measure, lengthscales)
    if _is_columnwise(measure) and measure._freedom():
        return _quantile_chart(measure, lengthscales)
    return None


def _is_columnwise(measure: Measure) -> bool:
    """Whether `_quantile` is an increasing function of each column alone."""
    if isinstance(measure, ProductMeasure):
        return all(_is_columnwise(factor) for factor in measure.factors)
    if isinstance(measure, UniformMeasure | GaussianMeasure | DiscreteMeasure | Line):
        return len(measure._blocks()) == measure.dim
    return False


def _widen(u: Tensor, varying: Tensor) -> Tensor:
    whole = u.new_full((len(u), len(varying)), 0.5)
    whole[:, varying] = u
    return whole


def _space_chart(space: DesignSpace, lengthscales: Tensor | None) -> Chart | None:
    columns = space._columns
    varying = space._tensor(columns.varying)
    if not varying.any():
        return None
    ends = space._tensor(columns.to_unit(space._box().cpu().numpy(), *columns.declared))
    return Chart(
        int(varying.sum()),
        lambda u: space._tensor(columns.quantile(_widen(u, varying).cpu().numpy())),
        lambda X: space._tensor(columns.probability(X.cpu().numpy()))[:, varying],
        None if lengthscales is None else (lengthscales / (ends[1] - ends[0]))[varying],
    )


def _gaussian_chart(measure: GaussianMeasure, lengthscales: Tensor | None) -> Chart:
    mean, root = measure.mean.double(), measure._root()
    root = root[:, root.any(0)]
    deviations = root.norm(dim=1)
    deviations = torch.where(deviations > 0, deviations, 1.0)
    inverse = torch.linalg.pinv(root / deviations[:, None]) / deviations
    return Chart(
        root.shape[1],
        lambda u: mean + torch.special.ndtri(_inside(u)) @ root.T,
        lambda X: torch.special.ndtr((X - mean) @ inverse.T),
        None if lengthscales is None else 1 / (root / lengthscales[:, None]).norm(dim=0),
    )


def _quantile_chart(measure: Measure, lengthscales: Tensor | None) -> Chart:
    box = measure._box()
    varying = box[1] > box[0]
    levels = box.new_tensor([[0.05], [0.95]]).expand(2, measure.dim)
    spread = measure._quantile(levels).diff(dim=0)[0]

    def to_cube(X: Tensor) -> Tensor:
        # Bisect for both ends of the probabilities that give X: they differ at an atom.
        low, high = X.new_full((2, *X.shape), 0.5)
        for bit in range(2, 26 if len(X) else 0):
            below, above = measure._quantile(torch.cat([low, high])).chunk(2)
            low = low + 0.5**bit * (2 * (below < X) - 1).to(X)
            high = high + 0.5**bit * (2 * (above <= X) - 1).to(X)
        return (low + high)[:, varying] / 2

    return Chart(
        int(varying.sum()),
        lambda u: measure._quantile(_widen(_inside(u), varying)),
        to_cube,
        None if lengthscales is None else (lengthscales / spread)[varying],
    )


def _inside(u: Tensor) -> Tensor:
    return u.clamp(2**-40, 1 - 2**-40)
