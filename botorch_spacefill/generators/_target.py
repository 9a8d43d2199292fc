"""The checked arguments of the front door, and the candidates that stand in for a space."""

import warnings
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions.warnings import UserInputWarning
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_points, check_size
from .._utils.rounding import align, find_rows, precision, relative_error, same
from ..embedding._expand import expand
from ..measures import UniformMeasure
from ..measures._convert import MeasureLike, as_measure
from ..spaces import DesignSpace
from ._charts import Chart, find_chart
from ._pool.candidates import MAX_SELECTED, Pool, candidate_count, first_distinct, standardizer

MAX_DESIGN_POINTS = 20_000
MAX_DESIGN_ENTRIES = 2_000_000
MAX_CANDIDATE_DIMENSION = 2_000


class TooFewPointsError(ValueError):
    """A space or pool has fewer distinct points than were asked for."""


class Target:
    """What a design should fill. It works in float64, on values rounded to the caller's dtype.

    Attributes:
        measure: The simplest equal measure, but a `DesignSpace` for any box.
        space: The same if it is a `DesignSpace`, else None.
    """

    def __init__(self, space: MeasureLike, kernel: Kernel | None) -> None:
        measure = as_measure(space)
        measure._check_probability("A design")
        self.dim, self.dtype, self.device = measure.dim, measure.dtype, measure.device
        if not isinstance(measure, DesignSpace):
            measure = measure._simplify()
        if isinstance(measure, UniformMeasure):
            measure = DesignSpace(measure.bounds)
        self.measure = measure
        self.space = measure if isinstance(measure, DesignSpace) else None
        self.use(None if kernel is None else _read_lengthscales(kernel, self.dim))

    def use(self, lengthscales: Tensor | None) -> None:
        self.lengthscales = None if lengthscales is None else lengthscales.to(self.device)
        vars(self).pop("chart", None)

    @cached_property
    def chart(self) -> Chart | None:
        """A map from the unit cube, if there is one."""
        return find_chart(self.measure, self.lengthscales)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "chart"}

    def check_count(self, total: int, chart: bool) -> None:
        what = "The number of points, with the baseline,"
        check_size(what, total, MAX_DESIGN_POINTS if chart else MAX_SELECTED, "Ask for fewer.")
        check_size(
            f"{what} times the dimension", total * self.dim, MAX_DESIGN_ENTRIES, "Ask for fewer."
        )

    def round(self, X: Tensor) -> Tensor:
        return X.to(self.dtype).double()

    def read(self, X: TensorLike | None, name: str, known: Tensor | None = None) -> Tensor:
        """Return the distinct rows of a caller's points, as the caller's dtype would hold them.

        Levels, atoms and `known` rows replace their own roundings.
        """
        X, given = as_points([] if X is None else X, name, dim=self.dim), precision(X)
        check_size(f"The number of rows of {name}", len(X), MAX_DESIGN_POINTS)
        X = X.detach().to(self.device, torch.float64)
        if len(X):
            X = self.measure._recognise(X, given)
            X = X if known is None else align(X, known, given)
        X = self.round(X).nan_to_num()
        return X[first_distinct(X)]

    def contains(self, X: Tensor) -> bool:
        """Return False if some point is seen to lie outside the space by more than rounding."""
        inside = X.clamp(*self.measure._box())
        if not same(X, inside, precision(X.to(self.dtype))).all():
            return False
        if self.space is not None:
            return bool(self.space._feasible(inside, given=float(relative_error(X).max())).all())
        return self.listing is None or bool((find_rows(X, self.listing[0]) >= 0).all())

    @cached_property
    def listing(self) -> tuple[Tensor, Tensor] | None:
        """All the points and their probabilities, if there are few enough to list."""
        whole = self.measure._enumerate(2**17)
        if whole is None:
            return None
        return self.round(whole.points[whole.weights > 0]), whole.weights[whole.weights > 0]

    def pool(self, total: int, seed: int, least: int = 0) -> Pool:
        """Return enough candidates for a design of `total` points."""
        check_size("The dimension of a space without a box", self.dim, MAX_CANDIDATE_DIMENSION)
        count = candidate_count(total, least)
        points, weights = self.listing or (self.round(self.measure._sample(count, seed)), None)
        if self.space is None:
            encode = standardizer(points, weights, self.lengthscales)
            return Pool(points, weights, count, seed, encode)
        space, unit = self.space, self.space._encode(points)
        if self.lengthscales is None:
            # A column that constraints confine to a sliver of its bounds still counts for half.
            spans = unit.amax(0) - unit.amin(0)
            stretch = torch.where(spans > 0, 0.5 / spans, 1.0).clamp_min(1.0)
        else:
            stretch = 1 / self.lengthscales[space._columns.sources()]
            stretch = stretch / stretch.max() if len(stretch) else stretch
        center = unit.mean(0)
        pool = Pool(points, weights, count, seed, lambda X: (space._encode(X) - center) * stretch)
        pool.stretch = stretch
        return pool

    def too_few(self, n: int, found: int, taken: int, remedy: str) -> TooFewPointsError:
        if self.listing is not None:
            fact = f"only {found:,} distinct points exist in the space"
        else:
            fact = f"only {found:,} distinct points were found in the space, in {self.dtype}"
        beside = " besides those already taken" if taken else ""
        return TooFewPointsError(f"n is {n:,}, but {fact}{beside}. {remedy}")


def _read_lengthscales(kernel: Kernel, dim: int) -> Tensor | None:
    lengthscales = expand(kernel, dim).lengthscales()
    if lengthscales is None or not lengthscales.isfinite().any():
        warnings.warn(
            f"No lengthscales could be read from this {type(kernel).__name__}, so the design "
            "treats all inputs alike. Use herding to follow the kernel itself.",
            UserInputWarning,
            stacklevel=5,
        )
        return None
    # An input that the kernel ignores gets a finite lengthscale, so that ratios are defined.
    lengthscales = lengthscales.detach().double()
    return lengthscales.clamp_max(lengthscales.min() * 1e12)
