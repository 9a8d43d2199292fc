"""The interface of a measure, with defaults for one that can only be sampled."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from .._utils.gradients import refuse_gradient
from .._utils.inputs import MAX_ENTRIES, as_count, check_size
from .._utils.random import resolve_seed, sobol
from .._utils.rounding import snap

if TYPE_CHECKING:
    from ._discrete import DiscreteMeasure

MASS_TOLERANCE = 1e-5  # Wide enough for weights that were normalised in float32.


class Measure(torch.nn.Module):
    """The base class of measures on R^d.

    A measure is a module, so it follows ``to`` and is saved in a ``state_dict``. It has no
    batch shape. Wherever one is expected, ``2 x d`` bounds mean the uniform measure on that
    box, and a ``torch.distributions.Distribution`` is accepted too.

    To add your own, override ``sample`` to return ``n x d`` points. Its integrals are then
    sampled, whatever class it descends from, unless :func:`register_embedding` gives them.

    Example:
        >>> from botorch_spacefill import Measure, UniformMeasure
        >>> measure = UniformMeasure([[0, 0], [1, 2]])
        >>> isinstance(measure, Measure), measure.dim, measure.mass
        (True, 2, 1.0)
    """

    dim: int

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the measure's parameters, and of the points drawn from it."""
        return next((b.dtype for b in self.buffers() if b.is_floating_point()), torch.float64)

    @property
    def device(self) -> torch.device:
        """The device of the measure's parameters."""
        return next((buffer.device for buffer in self.buffers()), torch.device("cpu"))

    @property
    def mass(self) -> float:
        """The total mass: 1 unless weights say otherwise."""
        return 1.0

    def sample(self, n: int, seed: int | None = None) -> Tensor:
        """Return ``n x d`` random points, quasi-random where possible (n d up to 2^29)."""
        n = self._count(n, least=0)
        self._check_probability("Sampling")
        return self._sample(n, resolve_seed(seed)).to(self.dtype)

    def discretize(self, n: int, seed: int = 0) -> DiscreteMeasure:
        """Return a float64 stand-in on about n quasi-random points, for sampled integrals.

        A discrete measure is returned whole, and so is any other with at most n points.
        """
        from ._discrete import DiscreteMeasure

        if (checked := self._checked()) is not self:
            return checked.discretize(n, seed)
        n = self._count(n, least=1)
        if (whole := self._simplify()._enumerate(n)) is not None:
            return whole
        self._check_probability("A sampled integral")
        points = self._sample(n, resolve_seed(seed))
        return DiscreteMeasure(points, self._guard(points.new_full((n,), 1 / n)))

    def _checked(self) -> Measure:
        """Return this measure, or if it overrides `sample` one that knows nothing else of it."""
        from ._distributions.sampled import OwnSamples

        plain = type(self).sample is Measure.sample and "sample" not in vars(self)
        return self if plain else OwnSamples(self)

    def _guard(self, value: Tensor) -> Tensor:
        """Make a value that was computed from samples refuse the gradients that they lack."""
        if not torch.is_grad_enabled():
            return value
        parts = [part for part in self.modules() if isinstance(part, Measure)]
        return refuse_gradient(
            value,
            [tensor for part in parts for tensor in part._unfollowed()],
            f"This integral has no gradient for the parameters of the {type(self).__name__}: it "
            "uses points that do not move with them. Detach them, or pass a DiscreteMeasure of "
            "points that do, such as those of `rsample`.",
        )

    def _count(self, n: int, least: int) -> int:
        n = as_count(n, least=least)
        check_size("n times the dimension", n * self.dim, MAX_ENTRIES, "Ask for fewer.")
        return n

    def __getstate__(self) -> dict[str, Any]:
        # Buffers keep the caller's graph, for autograd, but a graph cannot be copied or pickled.
        buffers = {name: b if b is None else b.detach() for name, b in self._buffers.items()}
        return {**super().__getstate__(), "_buffers": buffers}

    # Everything below is in float64. A subclass writes `_sample` or `_quantile`, and overrides
    # the rest where it knows better.

    def _sample(self, n: int, seed: int) -> Tensor:
        if type(self)._quantile is Measure._quantile:
            raise NotImplementedError(f"{type(self).__name__} cannot be sampled.")
        return self._quantile(sobol(n, self.dim, seed, self.device))

    def _quantile(self, u: Tensor) -> Tensor:
        """Map `n x d` uniform points to points of this measure."""
        # Without a map, a shuffled sample serves a product or mixture as well.
        return self._sample(len(u), int(u[:1].sum() * 2**30))[u[:, 0].argsort()]

    def _unfollowed(self) -> list[Tensor]:
        """Return its own parameters to which its samples carry no gradient."""
        return []

    def _mass(self) -> Tensor:
        """Return `mass` with its gradient."""
        return torch.tensor(self.mass, dtype=torch.float64, device=self.device)

    def _recognise(self, X: Tensor, given: float) -> Tensor:
        """Put back the levels and atoms that `n x d` points of precision `given` are copies of."""
        X, (lower, upper) = X.clone(), self._box().detach()
        for column in (lower == upper).nonzero()[:, 0].tolist():
            X[:, column] = snap(X[:, column], lower[[column]], given)
        return X

    def _signed(self) -> bool:
        return False

    def _check_probability(self, what: str) -> None:
        if self._signed() or abs(self.mass - 1) > MASS_TOLERANCE:
            fault = "has negative weights" if self._signed() else f"has total mass {self.mass:g}"
            raise InputDataError(
                f"{what} needs a probability measure, but this one {fault}. "
                "Use non-negative weights that sum to one."
            )

    def _box(self) -> Tensor:
        """Return `2 x d` bounds of the support, which may be infinite."""
        ends = torch.tensor([[-torch.inf], [torch.inf]], dtype=torch.float64, device=self.device)
        return ends.expand(2, self.dim)

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Return the mean and the covariance matrix; this default estimates them."""
        return self.discretize(4096)._moments()

    def _freedom(self) -> int:
        """Return the least dimension of a set that has mass."""
        return self.dim

    def _simplify(self) -> Measure:
        """Return an equal measure of the most specific kind."""
        return self

    def _enumerate(self, limit: int) -> DiscreteMeasure | None:
        """Return the same measure point by point, if that takes at most `limit` new points."""
        return None

    def _blocks(self) -> list[list[int]]:
        """Partition the columns into the smallest groups known to be independent."""
        return [list(range(self.dim))]

    def _is_uniform_box(self) -> bool:
        """Return whether it is uniform on `_box`, whose width may be zero in some columns."""
        simple = self._simplify()
        return simple is not self and simple._is_uniform_box()

    def _lines(self) -> list[Measure] | None:
        """Return the law of each column, if the columns are independent."""
        measure = self._simplify()
        if len(measure._blocks()) < self.dim:
            return None
        return [measure._marginal([column]) for column in range(self.dim)]

    def _marginal(self, columns: Sequence[int]) -> Measure:
        """Return the law of some columns, in the order given."""
        return self if list(columns) == list(range(self.dim)) else self._select(list(columns))

    def _select(self, columns: list[int]) -> Measure:
        if (simple := self._simplify()) is not self:
            return simple._marginal(columns)
        ones = torch.ones(len(columns), dtype=torch.float64, device=self.device)
        return _Image(self, columns, ones, torch.zeros_like(ones))

    def _affine(self, scale: Tensor, shift: Tensor) -> Measure:
        """Return the law of scale * x + shift."""
        if (simple := self._simplify()) is not self:
            return simple._affine(scale, shift)
        return _Image(self, list(range(self.dim)), scale.double(), shift.double())


class _Image(Measure):
    """The law of scale * x[columns] + shift, for a measure that can only be sampled."""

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
