"""Kernel herding: the vertex-direction algorithm on the squared MMD.

Equal-weight Matérn herding screens its candidates in float32, yet makes the choices of float64.
The `herding_screening` benchmark measures what that gains.
"""

import dataclasses
import math

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._utils.inputs import TensorLike, as_count, check_option
from ..embedding._embedding import Embedding
from ..embedding._rows import BLOCK_ELEMENTS, MaternRows, Rows, kernel_rows
from ..measures import Measure
from ..measures._convert import MeasureLike, as_measure
from ._design import Candidates, Design, gather_candidates
from ._greedy import greedy
from ._optimize import cast_within, minimize_points, support_boxes, typical_spacing

MAX_HERDING_POINTS = 100_000
POLISH_STEPS = 20
STEP_OPTIONS = ("uniform", "frank-wolfe", "dunn-harshbarger", "optimal")
RULE_OPTIONS = ("direction", "mmd")

# When to screen in float32.
LEAST_ELEMENTS = 2**16  # Below this, the calls cost more than the arithmetic.
MOST_SCREENED = 8192  # Past this, the rounding of the sums leaves too many ties.
MOST_REACH = 80.0  # Of the summed scaled distances: float32 then neither overflows nor underflows.
_FLOAT32_ROUNDING = 2.0**-24
_FLUSH = 128
_MOST_RESCORED = 0.5  # As a share of the kernel values screened. Past it, float64 is quicker.


def optimal_step(descent: Tensor, curvature: Tensor) -> Tensor:
    """Return the a in [0, 1] that minimises ``a^2 curvature - 2 a descent``."""
    # The curvature is zero only if the design already has all its mass at this point.
    curved = curvature > 0
    return torch.where(curved, descent / torch.where(curved, curvature, 1.0), 0.0).clamp(0, 1)


def potential_and_energy(embedding: Embedding, rows: Rows, given: int) -> tuple[Tensor, float]:
    """Return the potential at the points of `rows`, a baseline and candidates, and the energy."""
    points, measure = rows.points, embedding.measure._as_discrete()
    if not (
        measure is not None
        and not embedding.form.singular
        and torch.equal(measure.points.to(points), points[given:])
    ):
        return embedding.potential(points), float(embedding.energy())
    # Choosing among the measure's own atoms, one pass over all pairs gives both.
    weights = torch.nn.functional.pad(measure.weights.to(points), (given, 0))
    potential = rows.field(weights)
    return potential, float(weights.dot(potential))


class Herding:
    """The running sums of herding (section 4.2 of the paper, Any-time designs).

    A step gives the new point a mass and leaves the old masses alone, so that it costs one
    kernel row added to a running sum. Weights are masses over their total.
    """

    def __init__(
        self, embedding: Embedding, points: Tensor, given: int, step: str, rule: str
    ) -> None:
        self.embedding, self.points, self.given = embedding, points, given
        self.step, self.rule, self.singular = step, rule, embedding.form.singular
        self.rows = kernel_rows(embedding.form, points)
        potential, self.target_energy = potential_and_energy(embedding, self.rows, given)
        # At each point: the sum of mass times K(taken, .), P and K(x, x). One read gets all three.
        self.table = points.new_zeros(3, len(points))
        self.sums, self.potential, self.diagonal = self.table
        self.potential.copy_(potential)
        if not self.singular:  # An infinite diagonal is left out of the criterion.
            constant = embedding.form.stationary() is not None
            self.diagonal.copy_(embedding.diagonal(points[:1] if constant else points))
        self.work = torch.empty_like(self.potential)
        self.masses: list[float] = []
        self.total = 0.0
        self.energy = self.overlap = 0.0  # The design's energy, and its mean of the potential.
        self.dunn = 1.0

    def _preset_step(self) -> float | None:
        """Return the next step, unless it depends on the point."""
        count = len(self.masses)
        if self.step == "uniform" or count < max(self.given, 1):
            return 1 / (count + 1)
        return {"frank-wolfe": 2 / (count + 3), "dunn-harshbarger": self.dunn}.get(self.step)

    def _parabola(self, sums: Tensor, potential: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """Return the descent and curvature of the squared MMD in the direction of each point."""
        field = sums / self.total
        return self.energy - self.overlap + potential - field, self.energy - 2 * field + diagonal

    def _score(
        self, sums: Tensor, potential: Tensor, diagonal: Tensor, out: Tensor | None = None
    ) -> Tensor:
        if self.rule == "direction":
            return torch.sub(sums, potential, alpha=self.total or 1.0, out=out)
        if (step := self._preset_step()) is not None:
            return (1 - step) / (self.total or 1.0) * sums - potential + step / 2 * diagonal
        descent, curvature = self._parabola(sums, potential, diagonal)
        steps = optimal_step(descent, curvature)
        return steps * (steps * curvature - 2 * descent)

    def scores(self) -> Tensor:
        return self._score(self.sums, self.potential, self.diagonal, self.work)

    def add(self, index: int) -> float:
        return self._move_to(self.points[index], self.table.select(1, index))

    def _move_to(self, point: Tensor, values: Tensor) -> float:
        step = self._preset_step()
        if step is None:
            step = float(optimal_step(*self._parabola(*values)))
        rest, (sums, potential, diagonal) = 1 - step, values.tolist()
        if rest == 0:
            self.energy, self.overlap = diagonal, potential
            self.masses = [0.0] * len(self.masses)
            self.sums.zero_()
            self.total, mass = 0.0, 1.0
        else:
            self.energy = rest * (rest * self.energy + 2 * step * sums / self.total)
            self.energy += step**2 * diagonal
            self.overlap = rest * self.overlap + step * potential
            mass = 1.0 if self.step == "uniform" else self.total * step / rest
        if mass > 0:
            self.rows.add_to(self.sums, point, mass)
        self.masses.append(mass)
        self.total += mass
        self.dunn -= self.dunn**2 / 2
        criterion = self.energy - 2 * self.overlap + self.target_energy
        return criterion if self.singular else max(criterion, 0.0)


class PolishedHerding(Herding):
    """Herding in which each chosen candidate only starts a local search."""

    def __init__(
        self,
        embedding: Embedding,
        measure: Measure,
        pool: Candidates,
        step: str,
        rule: str,
        repeats: bool,
    ) -> None:
        super().__init__(embedding, pool.points, pool.given, step, rule)
        self.measure, self.dtype, self.repeats = measure, pool.dtype, repeats
        self.design = pool.points[: pool.given]
        self.reached = torch.zeros_like(self.sums, dtype=torch.bool)

    def _values(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        form, masses = self.embedding.form, X.new_tensor(self.masses)
        diagonal = X.new_zeros(1) if self.singular else form.diagonal(X)
        return (form.gram(X, self.design) @ masses)[0], self.embedding.potential(X)[0], diagonal[0]

    def scores(self) -> Tensor:
        return super().scores().masked_fill_(self.reached, math.inf)

    def add(self, index: int) -> float:
        if index < self.given:
            return super().add(index)
        start = self.points[index, None]
        bounds = support_boxes(self.measure, start, "herding with polish=True", ", without polish")
        X, _ = minimize_points(
            lambda X: self._score(*self._values(X)).nan_to_num(math.inf, math.inf, math.inf),
            start,
            bounds,
            typical_spacing(self.measure, len(self.design) + 1),
            "polish",
            max_steps=POLISH_STEPS,
            warn=False,  # Any descent is a gain: there is no tolerance to miss.
        )
        X = cast_within(X, bounds, self.dtype).double()
        if not self.repeats:  # Searches from different starts can end in the same corner.
            X = start if (self.design == X).all(-1).any() else X
            self.reached |= (self.points == X).all(-1)
        criterion = self._move_to(X[0], torch.stack(self._values(X)))
        self.design = torch.cat([self.design, X])
        return criterion


class _TooManyTies(Exception):
    pass


class _Screen:
    """Keeps the running sums in float32, and rescores the candidates that rounding leaves tied.

    Every `_FLUSH` rows the sums move into float64, so their rounding does not grow with the design.
    """

    def __init__(self, state: Herding, rows: MaternRows, reach: float, size: int) -> None:
        self.state, self.exact, self.taken = state, rows, list[int]()
        self.rows, self.unit = rows.single(), 1 / rows.scale
        self.recent = torch.zeros_like(state.potential, dtype=torch.float32)
        self.settled, self.work = torch.zeros_like(state.potential), torch.empty_like(self.recent)
        self.earlier: Tensor | None = None  # The settled sums in float32, once there are any.
        self.potential = (state.potential * self.unit).float()
        self.greatest = float(self.potential.max())
        self.arrays = self.work.numpy(), self.potential.numpy()  # For quick scalar work.
        self.chosen, self.rescored = rows.columns.new_empty(len(rows.columns), size), 0
        self.columns = self.chosen.numpy(), rows.columns.numpy()
        # A bound on a sum's relative error, in roundings: of a row's exponent, of its polynomials,
        # and of the additions.
        d = state.points.shape[1]
        self.rate = 1.05 * _FLOAT32_ROUNDING * ((d + 6) * reach + 8 * d + 12 + _FLUSH)

    def scores(self) -> Tensor:
        torch.sub(self.recent, self.potential, alpha=len(self.taken) or 1, out=self.work)
        return self.work if self.earlier is None else self.work.add_(self.earlier)

    def settle(self, scores: Tensor, least: float, index: int) -> int:
        count, rate, (values, potential) = len(self.taken) or 1, self.rate, self.arrays
        # A score is off by at most `rate` of its two terms, and both scores may be off. One
        # pass with the greatest potential finds all possible ties; their own then rule most out.
        limit = least + rate * (2 * abs(least) + count * float(potential[index])) + count * 1e-37
        tied = (values <= limit + rate * count * self.greatest).nonzero()[0]
        if len(tied) > 1:
            tied = tied[values[tied] <= limit + rate * count * potential[tied]]
        if len(tied) == 1:
            return index
        self.rescored += len(tied) * count
        if self.rescored > _MOST_RESCORED * len(values) * count:
            raise _TooManyTies
        rows, chosen = torch.from_numpy(tied), self.chosen[:, : len(self.taken)]
        blocks = rows.split(max(BLOCK_ELEMENTS // max(chosen.numel(), 1), 1))
        sums = torch.cat(
            [self.exact.among(self.exact.columns[:, b], chosen).sum(1) for b in blocks]
        )
        return int(tied[int(sums.sub_(self.state.potential[rows], alpha=count).argmin())])

    def add(self, index: int) -> float:
        self.rows.add_column(self.recent, self.rows.columns.narrow(1, index, 1), self.unit)
        chosen, candidates = self.columns
        chosen[:, len(self.taken)] = candidates[:, index]
        self.taken.append(index)
        if not len(self.taken) % _FLUSH:
            self.earlier = self.settled.add_(self.recent).float()
            self.recent.zero_()
        return 0.0  # The criterion is found afterwards, in float64.


def screened_herding(state: Herding, n: int, repeats: bool) -> tuple[Tensor, Tensor] | None:
    """Return what `greedy` would for a fresh state (left so), or None if this does not pay."""
    rows, points, size = state.rows, state.points, state.given + n
    if not isinstance(rows, MaternRows) or (state.step, state.rule) != ("uniform", "direction"):
        return None
    if (
        not points.is_cpu
        or points.numel() < LEAST_ELEMENTS
        or size > min(MOST_SCREENED, len(points) // 8)
    ):
        return None
    if not (reach := rows.reach()) < MOST_REACH or not rows.scale > 0:
        return None
    screen = _Screen(state, rows, reach, size)
    try:
        indices, _ = greedy(
            screen,
            points,
            n,
            "herding",
            given=state.given,
            distinct=None if repeats else "points",
            settle=screen.settle,
            inference=True,
        )
    except _TooManyTies:
        return None
    chosen, counts = screen.chosen, points.new_ones(size).cumsum(0)
    earlier = torch.empty_like(counts)  # Each point's kernel sum over those before it.
    step = max(BLOCK_ELEMENTS // chosen.numel(), 1)
    for start in range(0, size, step):
        gram = rows.among(chosen[:, start : start + step], chosen[:, : start + step])
        earlier[start : start + step] = gram.tril_(start - 1).sum(1)
    energies = (2 * earlier + rows.scale).cumsum(0) / counts**2
    trace = energies - 2 * state.potential[screen.taken].cumsum(0) / counts + state.target_energy
    return indices, trace[state.given :].clamp_min(0)


@torch.no_grad()
def herding(
    kernel: Kernel,
    measure: MeasureLike,
    n: int,
    *,
    candidates: TensorLike | None = None,
    X_baseline: TensorLike | None = None,
    step: str = "uniform",
    rule: str = "direction",
    repeats: bool = False,
    polish: bool = False,
    seed: int | None = None,
) -> Design:
    """Choose points one at a time, so that every beginning of the design is close to a measure.

    With ``P`` the potential of the measure, step k takes the candidate that minimises
    ``sum_i w_i K(x, x_i) - P(x)``, gives it the weight ``a_k`` and multiplies the other weights by
    ``1 - a_k``. Without a baseline, the first point is the candidate of greatest potential.

    For N candidates it takes O(nNd) time and O(Nd) memory, once the potential is known (that of a
    discrete measure with M atoms takes O(MNd)). n is at most 100,000 and ``N * d`` at most 2^27.
    The result carries no gradient.

    Args:
        kernel: An unbatched kernel. It may be singular, except with the optimal step or the
            ``"mmd"`` rule.
        measure: The target: a probability measure, or ``2 x d`` bounds.
        n: The number of new points.
        candidates: ``N x d`` points to choose from. By default, the atoms of a discrete measure, or
            else at least 4096 quasi-random samples and 16 for each point, within the limit.
        X_baseline: ``m x d`` existing points, which start with equal weights. They may lie
            anywhere.
        step: With k points so far, the baseline included: ``"uniform"`` is ``1 / (k + 1)``, which
            keeps the weights equal; ``"frank-wolfe"`` is ``2 / (k + 3)``; ``"dunn-harshbarger"``
            follows ``a_(k+1) = a_k - a_k^2 / 2`` from ``a_0 = 1``; ``"optimal"`` minimises the
            squared MMD over [0, 1].
        rule: ``"direction"`` is the rule above. ``"mmd"`` takes the candidate that leaves the least
            squared MMD after the step.
        repeats: Whether a point may be chosen again, or be a baseline point. The convergence
            bounds of the paper assume so.
        polish: Whether to move each chosen point downhill from its candidate by up to 20 steps
            of L-BFGS-B, within the measure's support. A finite or constrained one is refused.
        seed: Seeds the default candidates.

    Returns:
        A design whose trace is the squared MMD, baseline included, after each new point. For a
        singular kernel the infinite terms ``K(x_i, x_i)`` are left out, so it may be
        negative; it is infinite if the kernel is so between two baseline points.

    Example:
        >>> from botorch_spacefill import ProductMaternKernel, herding
        >>> kernel = ProductMaternKernel(nu=1.5, lengthscale=0.3)
        >>> design = herding(kernel, [[0.0, 0.0], [1.0, 1.0]], 20, seed=0)
        >>> design.points.shape, bool(design.trace[-1] < design.trace[0] / 100)
        (torch.Size([20, 2]), True)
    """
    n = as_count(n, most=MAX_HERDING_POINTS)
    check_option("step", step, STEP_OPTIONS)
    check_option("rule", rule, RULE_OPTIONS)
    measure = as_measure(measure)
    measure._check_probability("herding")
    embedding = Embedding(kernel, measure)
    embedding.form.require_unbatched("herding")
    if step == "optimal" or rule == "mmd":
        embedding.form.require_bounded(f"herding with step={step!r} and rule={rule!r}")
    pool = gather_candidates(measure, n, candidates, X_baseline, seed, repeats=repeats)
    if n == 0:
        return pool.empty_design()
    state = (
        PolishedHerding(embedding, measure, pool, step, rule, repeats)
        if polish
        else Herding(embedding, pool.points, pool.given, step, rule)
    )
    if not polish and (screened := screened_herding(state, n, repeats)) is not None:
        indices, trace = screened
        return pool.design(indices, torch.full_like(trace, 1 / (pool.given + n)), trace)
    indices, trace = greedy(
        state,
        pool.points,
        n,
        "herding",
        given=pool.given,
        distinct=None if repeats else "points",
        inference=not polish and embedding.form.stationary() is not None,
    )
    weights = trace.new_tensor(state.masses[pool.given :]) / state.total
    design = pool.design(indices, weights, trace)
    if isinstance(state, PolishedHerding):
        points = state.design[pool.given :].to(pool.dtype)
        return dataclasses.replace(design, points=points, indices=None)
    return design
