"""What a design should fill: the checked arguments, and the candidates that represent it."""

import warnings
from functools import cached_property
from typing import Any

import torch
from botorch.exceptions.warnings import UserInputWarning
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.matching import recognise, restore_levels
from .._tables.reading import read
from .._tables.sources import TARGET, read_sources, source_column
from .._utils.inputs import TensorLike, check_size
from .._utils.rounding import find_rows, precision, relative_error, same
from .._utils.rows import new_rows
from ..embedding._expand import expand
from ..measures import Measure
from ..measures._chart import Chart
from ..measures._convert import MeasureLike, as_measure
from ..measures._support import FRUGAL_SIZE, Support, find_support, frugal_support, list_support
from ..spaces import DesignSpace
from ..spaces._view import view_of
from ._pool.candidates import MAX_SELECTED, Pool, candidate_count
from ._pool.features import space_features, standard_features

MAX_DESIGN_POINTS = 20_000
MAX_DESIGN_ENTRIES = 2_000_000
MAX_CANDIDATE_DIMENSION = 2_000


class TooFewPointsError(ValueError):
    """A space or pool has fewer distinct points than were asked for."""


class Target:
    """What a design should fill. It works in float64, on values rounded to the caller's dtype.

    Attributes:
        measure: The simplest equal measure, but a `DesignSpace` for any box.
        given: The measure to pickle: that one, unless it has lost what the caller's columns are.
        space: Its view, if it has one.
        description: That of the columns, by which tables are read.
        lengthscales: Those of the columns, if any were given.
    """

    def __init__(self, space: MeasureLike, kernel: Kernel | None) -> None:
        measure = as_measure(space)
        measure._check_probability("A design")
        self.dim, self.dtype, self.device = measure.dim, measure.dtype, measure.device
        self.description, self.space = measure._description, view_of(measure)
        if self.space is None:
            measure = measure._simplify()
            if measure._is_parametric() and measure._is_uniform_box():
                measure = DesignSpace(measure._box().to(measure.dtype))
            self.space = view_of(measure)
        is_product = self.space is not None and self.space.is_product
        self.given, self.measure = measure, measure._simplify() if is_product else measure
        self.lengthscales = None if kernel is None else _read_lengthscales(kernel, self.dim)
        if self.lengthscales is not None:
            self.lengthscales = self.lengthscales.to(self.device)

    def within(self, measure: Measure, columns: list[int] | None = None) -> "Target":
        """Return the target for a part of this one, or for some columns, with its lengthscales."""
        part = Target(measure, None)
        if self.lengthscales is not None:
            part.lengthscales = self.lengthscales[columns or slice(None)]
        return part

    @cached_property
    def chart(self) -> Chart | None:
        """A map from the unit cube, if there is one."""
        return self.measure._cube_chart()

    @property
    def scales(self) -> Tensor | None:
        """The lengthscales along that cube's axes."""
        if self.chart is None or self.lengthscales is None:
            return None
        return self.chart.scales(self.lengthscales)

    def check_count(self, total: int, chart: bool) -> None:
        what = "The number of points, with the baseline,"
        check_size(what, total, MAX_DESIGN_POINTS if chart else MAX_SELECTED, "Ask for fewer.")
        check_size(
            f"{what} times the dimension", total * self.dim, MAX_DESIGN_ENTRIES, "Ask for fewer."
        )

    def round(self, X: Tensor) -> Tensor:
        return X.to(self.dtype).double()

    def read(
        self, X: TensorLike | None, name: str, known: Tensor | None = None, source: Any = None
    ) -> Tensor:
        """Return the distinct rows of a caller's points, as the caller's dtype would hold them.

        Levels, atoms and `known` rows replace their own roundings. If the columns have no names,
        the first table gives them its own. With a `source`, only the target's rows are returned.
        """
        given, box = precision(X), self.measure._box
        if X is None:
            X, source = [], None
        beside = source_column(source, self.description)
        X, _, self.description = reading = read(X, name, self.description, box=box, outcomes=beside)
        X = X if source is None else X[read_sources(source, reading).places == TARGET]
        check_size(f"The number of rows of {name}", len(X), MAX_DESIGN_POINTS)
        X = X.detach().to(self.device, torch.float64)
        if len(X):
            X = self.measure._recognise(restore_levels(X, self.description), given)
            X = X if known is None else recognise(X, known, given, box())
        X = self.round(X).nan_to_num()
        return new_rows(X)

    def contains(self, X: Tensor) -> bool:
        """Return False if some point is seen to lie outside the space by more than rounding."""
        inside = X.clamp(*self.measure._box())
        if not same(X, inside, precision(X.to(self.dtype))).all():
            return False
        if self.space is not None:
            return bool(self.space.contains(inside, given=float(relative_error(X).max())).all())
        return self.listing is None or bool((find_rows(X, self.listing.points) >= 0).all())

    @cached_property
    def listing(self) -> Support | None:
        """All the points and their probabilities, if there are few enough to list."""
        listed = list_support(self.measure)
        return None if listed is None else listed._replace(points=self.round(listed.points))

    def candidate_count(self, total: int) -> int:
        if self.listing is None and self.measure._is_costly():
            return max(FRUGAL_SIZE, 2 << (total - 1).bit_length())
        return candidate_count(total)

    def pool(self, total: int, seed: int) -> Pool:
        """Return enough candidates for a design of `total` points."""
        check_size("The dimension of a space without a box", self.dim, MAX_CANDIDATE_DIMENSION)
        count = self.candidate_count(total)
        if self.listing is None and self.measure._is_costly():
            points, weights, _ = frugal_support(self.measure, count, seed)
        else:
            points, weights, _ = self.listing or find_support(self.measure, count, seed)
        points = self.round(points)
        if self.space is None:
            features = standard_features(points, weights, self.lengthscales)
        else:
            lengthscales = self.lengthscales
            if lengthscales is not None:
                lengthscales = self.space.unit_lengthscales(lengthscales, points)
            features = space_features(self.space, points, lengthscales)
        return Pool(points, weights, count, seed, features)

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
