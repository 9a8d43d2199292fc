"""The running state of herding: the vertex-direction algorithm on the squared MMD."""

import math

import torch
from torch import Tensor

from ...embedding._embedding import Embedding
from ...embedding._rows import Rows, kernel_rows
from ...measures import Measure
from .._candidates import Candidates
from .._continuous.optimize import cast_within, minimize_points, support_boxes, typical_spacing

POLISH_STEPS = 20
STEP_OPTIONS = ("uniform", "frank-wolfe", "dunn-harshbarger", "optimal")
RULE_OPTIONS = ("direction", "mmd")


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
