"""A table of a design's scores beside those of the usual alternative."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .._tables.cells import some
from .._tables.reading import read_points
from .._tables.sheet import Sheet, header_of, opened
from .._utils.inputs import TensorLike, check_size
from .._utils.progress import progress
from .._utils.random import resolve_seed
from .._utils.rounding import precision
from ..kernels import DiscrepancyKernel, DistanceKernel
from ..measures import DiscreteMeasure
from ..measures._convert import MeasureLike
from ..measures._support import Support, frugal_support
from ._covering import is_exact, widest_gap
from ._levels import Factorial
from ._mmd import squared_mmd
from ._region import Region
from ._separation import packing_radius

MAX_REPORT_POINTS = 20_000
MAX_REPORT_ENTRIES = 2_000_000
REFERENCES = 5
HIGHER_IS_BETTER = "packing radius", "pair coverage"

_SAMPLE = 4096
_DISCREPANCY_DIMENSION = 1000  # Its terms grow as 1.5 ** d, and soon overflow.


@dataclass(frozen=True, repr=False)
class DesignReport:
    """The result of ``design_report``, which prints as a table.

    Attributes:
        scores: The design's scores, by name.
        reference: The median of each score over five reference designs of the same size.
        reference_name: ``"Sobol'"`` or ``"random"``.
        estimated: The names of the scores that come from a sample or a search.
        infeasible: How many rows lie outside the space, beyond rounding. The scores include them,
            and may be the better for it. It is None in a stored report that does not say.
        columns: The names of the columns, if the space has any.

    Example:
        >>> from botorch_spacefill import design_report
        >>> design_report([[0.25], [0.75]], [[0.0], [1.0]]).scores["covering radius"]
        0.25
    """

    scores: dict[str, float]
    reference: dict[str, float]
    reference_name: str
    estimated: tuple[str, ...]
    infeasible: int | None = None
    columns: tuple[str, ...] = ()

    def __repr__(self) -> str:
        lines = [f"{'':<22}{'design':>11}{self.reference_name:>11}{'ratio':>8}  better if"]
        for name, score in self.scores.items():
            reference = self.reference[name]
            label = name + (" *" if name in self.estimated else "")
            ratio = f"{score / reference:.2f}" if reference else "-"
            better = "higher" if name in HIGHER_IS_BETTER else "lower"
            lines.append(f"{label:<22}{score:>#11.4g}{reference:>#11.4g}{ratio:>8}  {better}")
        if self.columns:
            lines.append(f"columns: {some(self.columns, show=str)}")
        if self.estimated:
            lines.append("* estimated")
        if self.scores.get("worst aliasing") == 1:
            lines.append("the main effects of the levels cannot all be told apart")
        if self.infeasible:
            lines.append(f"infeasible rows: {self.infeasible}, which may flatter these scores")
        return "\n".join(lines)


def design_report(X: TensorLike, space: MeasureLike, *, seed: int | None = 0) -> DesignReport:
    """Score a design beside Sobol' points; or, given constraints or a pool, beside random ones.

    The scores are free of units: each column is first mapped to [0, 1], after the logarithm if it
    has a log scale, and two different categories are 1 apart. An unbounded column is divided by
    its interquartile range. The scores are:

    - ``covering radius``, unless the space is unbounded;
    - ``packing radius``, given two points or more;
    - ``discrepancy``, on a box of up to 1,000 columns: the centred L2 discrepancy, not squared,
      with any point outside moved to the boundary;
    - ``axis gap``, on a box: the covering radius of each column, averaged over the columns;
    - ``energy distance``, off a box: ``2 E|x - y| - E|x - x'| - E|y - y'|`` for design points x
      and points y of the space, 4,096 of them sampled unless it has no more (480 if a
      constraint must be called on one point at a time);
    - ``pair coverage``, given two columns of categories or of at most 12 levels (and 1,024 levels
      in all): the share of the possible pairs of their levels that occur;
    - ``worst aliasing``, for the same columns: the greatest correlation between an effect of one
      and those of the others. It is 0 for an orthogonal array, and 1 if the main effects cannot be
      told apart.

    Args:
        X: ``n x d`` points, with n from 1 to 20,000 and ``n * d`` at most 2e6.
        space: ``2 x d`` bounds, a ``DesignSpace`` or a probability measure; or the pool, of more
            than two rows, from which X was chosen.
        seed: Fixes the reference designs. With None it is drawn from torch's global generator.

    Returns:
        A ``DesignReport``.

    Example:
        >>> from botorch_spacefill import design_report
        >>> report = design_report([[1.0], [3.0], [5.0], [7.0]], [[0.0], [8.0]])
        >>> report.scores["covering radius"], report.reference_name
        (0.125, "Sobol'")
    """
    space = opened(space, "space")
    scorer = Scorer(DiscreteMeasure(space) if _is_pool(space, X) else space, seed)
    given, X = precision(X), scorer.check(X)
    inside = scorer.region.given._contains(X.detach().to(scorer.region.bounds), given)
    description = scorer.region.description
    names = [name for name in scorer.names if len(X) > 1 or name != "packing radius"]
    rows = {name: scorer.compare(name, X) for name in progress(names, "Design report")}
    return DesignReport(
        {name: row[0].item() for name, row in rows.items()},
        {name: row[1:].median().item() for name, row in rows.items()},
        scorer.reference_name,
        tuple(name for name in names if scorer.is_estimated(name)),
        int((~inside).sum()),
        tuple(map(str, description.names)) if description.is_named else (),
    )


def _is_pool(space: MeasureLike, X: TensorLike) -> bool:
    """Return whether it has rows like those of X, and too many to be bounds."""
    if isinstance(space, Sheet):
        return len(space.rows) > 2
    shape = getattr(space, "shape", ())
    if not isinstance(shape, tuple) or len(shape) != 2 or shape[0] <= 2:
        return False
    return header_of(space) is not None or shape[1] == read_points(X).shape[1]


class Scorer:
    """The scores that suit a space, and the reference designs to compare them with."""

    def __init__(self, space: MeasureLike, seed: int | None) -> None:
        self.region = region = Region(space, scaled=True)
        self.measure = measure = region.measure
        measure._check_probability("Scoring a design")
        self.seed = resolve_seed(seed)
        self.names = ["covering radius", "packing radius"] if region.bounded else ["packing radius"]
        proper_box = region.is_box and measure._as_discrete() is None
        if proper_box and measure.dim <= _DISCREPANCY_DIMENSION:
            self.names.append("discrepancy")
        self.names += ["axis gap" if proper_box else "energy distance"]
        self._factorial: Factorial | None = None
        if Factorial.columns_of(region.given):
            self._factorial = Factorial(region.given, self._support.points)
            if len(self._factorial.levels) > 1:
                self.names += ["pair coverage", "worst aliasing"]
        # Sobol' points map to these through inverse distribution functions.
        mapped = measure._as_gaussian() is not None or measure._lines() is not None
        sobol = mapped and measure._as_discrete() is None
        self.reference_name = "Sobol'" if sobol else "random"
        self._pool: DiscreteMeasure | None = None

    def check(self, X: TensorLike) -> Tensor:
        X = self.region.given._read(X, least=1)
        check_size("The number of points", len(X), MAX_REPORT_POINTS, "Score a subset.")
        check_size("n * d", X.numel(), MAX_REPORT_ENTRIES, "Score a subset of the points.")
        return X

    def is_estimated(self, name: str) -> bool:
        if name == "energy distance":
            return not self._support.is_whole
        if name == "pair coverage" and self._factorial is not None:
            return self._factorial.is_tied and not self._support.is_whole
        return name == "covering radius" and not is_exact(self.region)

    def compare(self, name: str, X: Tensor) -> Tensor:
        """Return a score of X, then of each reference design of the same size."""
        designs = X, *self._references(len(X))
        if name in ("pair coverage", "worst aliasing"):
            score = getattr(self._factorial, name.replace(" ", "_"))
            return self.region.bounds.new_tensor([score(one) for one in designs])
        Z = torch.stack([self.region.encode(one) for one in designs])
        if name == "covering radius":
            return Z.new_tensor([widest_gap(one, self.region) for one in Z])
        if name == "packing radius":
            return packing_radius(Z)
        if name == "energy distance":
            points, weights, _ = self._support
            target = DiscreteMeasure(self.region.encode(points), weights / weights.sum())
            return squared_mmd(Z, DistanceKernel(), target)
        lower, upper = self.region.encode(self.region.bounds)
        unit = (Z - lower) / (upper - lower)
        return _axis_gap(unit) if name == "axis gap" else _discrepancy(unit)

    @cached_property
    def _support(self) -> Support:
        return self.region.sample(_SAMPLE)

    def _references(self, n: int) -> list[Tensor]:
        # The seeds are hashed, so that a design drawn with this seed is not its own reference.
        seeds = np.random.SeedSequence(self.seed).generate_state(REFERENCES).tolist()
        if self.reference_name != "random":
            return [self.measure._sample(n, seed) for seed in seeds]
        if self._pool is None or (len(self._pool.points) < 4 * n and self.measure._freedom()):
            if self.measure._is_costly():
                self._pool = DiscreteMeasure(*frugal_support(self.measure, 4 * n, seeds[0])[:2])
            else:
                self._pool = self.measure.discretize(max(_SAMPLE, 4 * n), seeds[0])
        shares = self._pool.weights.detach().cpu().numpy()
        repeats, shares = bool(n > np.count_nonzero(shares)), shares / shares.sum()
        rows = [np.random.default_rng(s).choice(len(shares), n, repeats, shares) for s in seeds]
        return [self._pool.points[chosen] for chosen in rows]


def _axis_gap(unit: Tensor) -> Tensor:
    """Return the mean over columns of the greatest distance from [0, 1] to the column's values."""
    ordered = unit.sort(-2).values
    # A value serves the stretch between the midpoints on either side of it.
    cuts = ((ordered[:, 1:] + ordered[:, :-1]) / 2).clamp(0, 1)
    cuts = torch.cat([torch.zeros_like(unit[:, :1]), cuts, torch.ones_like(unit[:, :1])], dim=1)
    reach = torch.maximum(ordered - cuts[:, :-1], cuts[:, 1:] - ordered)
    return torch.where(cuts[:, 1:] > cuts[:, :-1], reach, 0.0).amax(1).mean(-1)


def _discrepancy(unit: Tensor) -> Tensor:
    cube = unit.new_tensor([[0.0], [1.0]]).expand(2, unit.shape[-1])
    return squared_mmd(unit.clamp(0, 1), DiscrepancyKernel("centered"), cube).sqrt()
