"""The base class of measures, and the three measures that its defaults return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._tables.description import Description
from .._tables.inference import read_pool
from .._tables.matching import recognise
from .._tables.outcomes import check_same_rows
from .._utils.gradients import refuse_gradient
from .._utils.inputs import MAX_ENTRIES, TensorLike, as_count, as_tensor, check_size
from .._utils.random import resolve_seed, seeded
from .._utils.rounding import precision
from ._chart import Chart, quantile_chart
from ._copies import mark_device, twin_of
from ._tabular import Tabular
from ._weights import as_weights, choose, in_double, weighted_moments

REPLICATES = 8  # Independent samples, whose spread shows the sampling error.


class Measure(Tabular):
    """The base class of measures on R^d.

    A measure is a module, so it follows ``to`` and is saved in a ``state_dict``. It has no
    batch shape. Wherever one is expected, ``2 x d`` bounds mean the uniform measure on that
    box, and a distribution of torch or ``scipy.stats`` is accepted too; so is a list of those,
    for independent inputs. So is a mapping from names to columns, as in :class:`DesignSpace`, whose
    values may be one-dimensional distributions too.

    A measure knows its columns' names, labels and scales, and products and mixtures keep them.
    Every argument that takes points takes a table, which is read as by ``from_table``.

    To add your own, override ``sample`` to return ``n x d`` points. Its integrals are then
    sampled, whatever class it descends from, unless :func:`register_embedding` gives them.

    Example:
        >>> from botorch_spacefill import Measure, UniformMeasure
        >>> measure = UniformMeasure([[0, 0], [1, 2]])
        >>> isinstance(measure, Measure), measure.dim, measure.mass
        (True, 2, 1.0)
    """

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Return ``n x d`` random points, quasi-random where possible (n d up to 2^29)."""
        n = sample_count(n, self.dim, least=0)
        self._check_probability("Sampling")
        return self._sample(n, resolve_seed(seed)).to(self.dtype)

    def discretize(self, n: int, seed: int = 0) -> DiscreteMeasure:
        """Return the measure on about n quasi-random float64 points, for sampled integrals.

        A discrete measure is returned whole, and so is any other with at most n points. Otherwise
        the result knows that it is a sample, and integrals and analyses allow for its error.
        """
        if (checked := self._checked()) is not self:
            return checked.discretize(n, seed)
        n = sample_count(n, self.dim, least=1)
        if (listed := self._simplify()._enumerate(n)) is None:
            self._check_probability("A sampled integral")
            points = self._sample(n, resolve_seed(seed))
            listed = DiscreteMeasure(points, self._guard(points.new_full((n,), 1 / n)))._as_sample()
        return listed._described(self._description.as_listed())

    # The second half of the protocol; see `Facts` and `Tabular`. It is all that the rest of the
    # package may ask of a measure, and no code outside this folder tests a measure's class.

    # 1. Checked copies and gradients.

    def _describe(self) -> Description:
        return Description.unnamed(self.dim if hasattr(self, "dim") else self._checked().dim)

    def _checked(self) -> Measure:
        """Return this measure, or if it overrides `sample` one that knows nothing else of it."""
        plain = type(self).sample is Measure.sample and "sample" not in vars(self)
        return self if plain else OwnSamples(self)

    def _guard(self, value: Tensor) -> Tensor:
        """Make a value that was computed from samples refuse the gradients that they lack."""
        if not torch.is_grad_enabled():
            return value
        return refuse_gradient(
            value,
            [tensor for part in self._measures_within() for tensor in part._unfollowed()],
            f"This integral has no gradient for the parameters of the {type(self).__name__}: it "
            "uses points that do not move with them. Detach them, or pass a DiscreteMeasure of "
            "points that do, such as those of `rsample`.",
        )

    def _measures_within(self) -> list[Measure]:
        """Return this measure and all that it is built from, at any depth."""
        return [part for part in self.modules() if isinstance(part, Measure)]

    def _on(self, device: torch.device) -> Measure:
        """Return it on this device. Unlike `to`, this leaves the caller's measure as it is."""
        if self.device == device and all(buffer.device == device for buffer in self.buffers()):
            return self

        def move(value: Any) -> Any:
            if isinstance(value, Measure):
                return value._on(device)
            if isinstance(value, torch.nn.Module):
                return twin_of(value, move)
            return value.to(device) if isinstance(value, Tensor) else value

        if (twin := twin_of(self, move)).device != device:
            mark_device(twin, device)
        return twin

    # 2. Charts and lists.

    def _cube_chart(self) -> Chart | None:
        """Return an invertible map from a unit cube, which lets a design on the cube serve."""
        usable = self._is_columnwise() and self._freedom()
        return quantile_chart(self._quantile, self._box()) if usable else None

    def _is_columnwise(self) -> bool:
        """Return whether `_quantile` is an increasing function of each column alone."""
        invertible = self._is_parametric() or self._as_discrete() is not None
        return invertible and len(self._blocks()) == self.dim

    def _enumerate(self, limit: int) -> DiscreteMeasure | None:
        """Return the same measure point by point, if that takes at most `limit` new points."""
        return None

    def _samples_within(self) -> list[DiscreteMeasure]:
        """Return the lists of points in it that are only a sample of some other measure."""
        lists = (part for part in self._measures_within() if isinstance(part, DiscreteMeasure))
        return [part for part in lists if part._sampled_rows]

    def _replicate(self, index: int) -> Measure:
        """Return it with only one of the `REPLICATES` independent parts of each such sample."""

        def change(value: Any) -> Any:
            if isinstance(value, Measure):
                return value._replicate(index)
            return twin_of(value, change) if isinstance(value, torch.nn.Module) else value

        return twin_of(self, change) if self._samples_within() else self

    # 3. Moments.

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance matrix; this default estimates them."""
        return self.discretize(4096)._moments()

    def _linear_rule(self) -> tuple[Tensor, Tensor]:
        """Return points and weights that integrate linear functions as `_moments` does."""
        return self._moments()[0][None], self._mass()[None]

    # 4. Marginals and images.

    def _lines(self) -> list[Measure] | None:
        """Return the distribution of each column, if the columns are independent."""
        measure = self._simplify()
        if len(measure._blocks()) < self.dim:
            return None
        return [measure._marginal([column]) for column in range(self.dim)]

    def _finest_blocks(self) -> list[list[int]]:
        """Return `_blocks`, or those of the simplified measure if they are more."""
        return max(self._simplify()._blocks(), self._blocks(), key=len)

    def _all_active(self) -> tuple[Measure, Callable[[Tensor], Tensor]]:
        """Return it with its conditional columns always active, and the map back to its points.

        Variance is divided among that measure's columns, so that a branch counts for its parent.
        """
        return self, lambda X: X

    def _untied(self) -> Measure:
        """Return it without the dependence that a copula adds."""
        return self

    def _marginal(self, columns: Sequence[int]) -> Measure:
        """Return the distribution of some columns, in the order given."""
        if list(columns) == list(range(self.dim)):
            return self
        return self._select(list(columns))._described(self._description.select(columns))

    def _select(self, columns: list[int]) -> Measure:
        """As `_marginal`, for a proper selection. This is the one to override."""
        if (simple := self._simplify()) is not self:
            return simple._marginal(columns)
        ones = torch.ones(len(columns), dtype=torch.float64, device=self.device)
        return _Image(self, columns, ones, torch.zeros_like(ones))

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        """Return the distribution of scale * x + shift."""
        if (simple := self._simplify()) is not self:
            return simple._affine(scale, shift)
        return _Image(self, list(range(self.dim)), scale.double(), shift.double())

    # 5. Its form, which selects the formulas. Ask these of what `_simplify` returns.

    def _simplify(self) -> Measure:
        """Return an equal measure of the most specific kind."""
        return self

    def _as_discrete(self) -> DiscreteMeasure | None:
        """Return this measure if it is a list of weighted points."""
        return None

    def _as_normal_scores(self) -> tuple[Measure, Callable[[Tensor], Tensor]] | None:
        """Return a normal measure and a strictly increasing map of each column, which give this."""
        return None if self._as_gaussian() is None else (self, lambda scores: scores)

    def _as_mixture(self) -> list[tuple[Tensor, Measure]]:
        """Return the weight and the measure of each component; none unless it is a mixture."""
        return []

    def _as_product(self) -> list[tuple[Measure, slice]]:
        """Return the measure and the columns of each factor; none unless it is a product."""
        return []

    def _as_given(self) -> Measure:
        """Return the user's own object, for a measure that only wraps one."""
        return self

    def _is_uniform_box(self) -> bool:
        """Return whether it is uniform on `_box`, whose width may be zero in some columns."""
        simple = self._simplify()
        return simple is not self and simple._is_uniform_box()

    def _with_fixed_rules(self, level: int) -> Measure:
        """Replace each such density in it by a quadrature rule of step 2^-level."""
        return self


def sample_count(n: int, dim: int, least: int) -> int:
    n = as_count(n, least=least)
    check_size("n times the dimension", n * dim, MAX_ENTRIES, "Ask for fewer.")
    return n


class DiscreteMeasure(Measure):
    """The measure ``sum_i weights[i] * delta(points[i])``.

    Args:
        points: ``n x d`` points, with n >= 1. In a table, columns of text are categories, with the
            codes 0, 1, ... in the order of their first rows.
        weights: ``n`` weights, 1/n each by default. They may be negative and are not normalised.

    Example:
        >>> from botorch_spacefill import DiscreteMeasure
        >>> DiscreteMeasure([[0.0], [1.0]], weights=[1.0, -1.0]).mass
        0.0
    """

    points: Tensor
    weights: Tensor
    # The ranges of rows that are each a sample. Consecutive runs of a range are independent.
    _sampled_rows: tuple[tuple[int, int], ...] = ()

    def __init__(self, points: TensorLike, weights: TensorLike | None = None) -> None:
        super().__init__()
        check_same_rows(points=points, weights=weights)
        points, _, self._description = read_pool(points, "points", least=1)
        n, self.dim = points.shape
        if weights is None:
            weights = points.new_full((n,), 1 / n, dtype=torch.float64)
        self.register_buffer("points", points.clone())
        self.register_buffer("weights", as_weights(weights, n, "point").to(points.device))

    @property
    def mass(self) -> float:
        return float(self._mass().detach())

    def _describe(self) -> Description:
        return Description.unnamed(self.dim, listed=True)

    def _mass(self) -> Tensor:
        return in_double(self.weights).sum()

    def _unfollowed(self) -> list[Tensor]:
        return [self.weights]

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        return recognise(X, self.points.double(), max(given, precision(self.points)))

    def _contains(self, X: Tensor, given: float) -> Tensor:
        return torch.ones_like(X[:, 0], dtype=torch.bool)  # Its points may be only a sample.

    def _is_uniform_box(self) -> bool:
        return len(self.points) == 1 and self.mass == 1

    def _quantile(self, u: Tensor) -> Tensor:
        # In the order of the first column, so that in one dimension this is the quantile.
        order = self.points[:, 0].argsort(stable=True)
        chosen, _ = choose(self.weights[order], u if u.ndim == 1 else u[:, 0])
        return self.points[order[chosen]].double().reshape(u.shape)

    def _signed(self) -> bool:
        return bool((self.weights < 0).any())

    def _box(self) -> Tensor:
        return torch.stack([self.points.amin(0), self.points.amax(0)]).double()

    def _moments(self) -> tuple[Tensor, Tensor]:
        return weighted_moments(self.points.double(), self.weights.double())

    def _freedom(self) -> int:
        return 0

    def _enumerate(self, limit: int) -> DiscreteMeasure:
        return self._moved_to(self.points.double(), in_double(self.weights))

    def _as_sample(self) -> DiscreteMeasure:
        """Return it as a sample of another measure. Its runs of rows must be independent."""
        sample = twin_of(self)
        sample._sampled_rows = ((0, len(self.points)),)
        return sample

    def _moved_to(self, points: Tensor, weights: Tensor | None = None) -> DiscreteMeasure:
        """Return the measure with other points in its rows, which stay a sample if they are one."""
        moved = DiscreteMeasure(points, self.weights if weights is None else weights)
        moved._sampled_rows = self._sampled_rows
        return moved

    def _replicate(self, index: int) -> Measure:
        """Cut each sample into runs of equal mass, so that the replicates average to the whole."""
        if not self._sampled_rows:
            return self
        weights = in_double(self.weights)
        factors = torch.ones_like(weights)
        for start, stop in self._sampled_rows:
            sizes = weights[start:stop].detach().abs()
            sizes = REPLICATES * sizes / sizes.sum().clamp_min(1e-300)
            ends = sizes.cumsum(0) - index
            inside = ends.clamp(0, 1) - (ends - sizes).clamp(0, 1)
            factors[start:stop] = REPLICATES * inside / sizes.clamp_min(1e-300)
        kept = factors > 0
        run = DiscreteMeasure(self.points[kept], (weights * factors)[kept])
        return run._described(self._description)

    def _as_discrete(self) -> DiscreteMeasure:
        return self

    def _linear_rule(self) -> tuple[Tensor, Tensor]:
        return self.points, self.weights

    def _boxes_around(self, X: Tensor) -> Tensor:
        atoms = self.points.double()[self.weights > 0]
        return atoms[torch.cdist(X, atoms, p=1).argmin(1)].expand(2, -1, -1)

    def _select(self, columns: list[int]) -> Measure:
        return self._moved_to(self.points[:, columns])

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        return self._moved_to(self.points.double() * scale + shift)


class _Image(Measure):
    """The distribution of scale * x[columns] + shift, for a measure that can only be sampled."""

    scale: Tensor
    shift: Tensor

    def __init__(self, source: Measure, columns: list[int], scale: Tensor, shift: Tensor) -> None:
        super().__init__()
        self.source, self.columns, self.dim = source, columns, len(columns)
        self.register_buffer("scale", scale)
        self.register_buffer("shift", shift)

    def _sample(self, n: int, seed: int) -> Tensor:
        return self.source._sample(n, seed)[:, self.columns] * self.scale + self.shift

    def _box(self) -> Tensor:
        return (self.source._box()[:, self.columns] * self.scale + self.shift).sort(0).values


class OwnSamples(Measure):
    """A user's measure that overrides `sample`. Its base class's formulas may not hold."""

    def __init__(self, source: Measure) -> None:
        super().__init__()
        self.source = source
        probe = self._draw(2, 0)
        self.dim = getattr(source, "dim", probe.shape[-1])
        self.register_buffer("_marker", probe.new_empty(0), persistent=False)

    @property
    def mass(self) -> float:
        return self.source.mass

    def _as_given(self) -> Measure:
        return self.source

    def _describe(self) -> Description:
        if not hasattr(self.source, "dim"):
            return super()._describe()
        # Its samples need not be among the points that its base class lists.
        own = self.source._description.columns
        columns = (replace(c, kind="continuous") if c.levels is None else c for c in own)
        return Description(tuple(columns), learnt=True)

    def _draw(self, n: int, seed: int) -> Tensor:
        name = f"The result of {type(self.source).__name__}.sample"
        with seeded(seed, self.source.device) as short:
            points = as_tensor(self.source.sample(n, short), name)
        if points.ndim != 2 or points.shape != (n, getattr(self.source, "dim", points.shape[1])):
            raise InputDataError(
                f"{name} must have shape n x dim, but for n = {n} it has {tuple(points.shape)}."
            )
        return points

    def _sample(self, n: int, seed: int) -> Tensor:
        return self._draw(max(n, 1), seed)[:n].to(self.device, torch.float64)

    def _unfollowed(self) -> list[Tensor]:
        if self._draw(2, 0).requires_grad:
            return []
        held = (value for value in vars(self.source).values() if isinstance(value, Tensor))
        return [*self.source.parameters(), *self.source.buffers(), *held]
