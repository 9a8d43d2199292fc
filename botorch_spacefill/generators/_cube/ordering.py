"""Put a block of planned points in the order that keeps each beginning of the sequence spread."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import cdist

from ..._utils.progress import progress
from .. import _tuning as tuning
from .geometry import Floats, Indices
from .objective import CubeObjective
from .sequence import addition_weights
from .single.covering import draw_probes
from .terms import Crowding, Discrepancy

_RESCALE = 1.25  # The kernels narrow once the design has grown by this factor.
_ROWS_AT_ONCE = 32


def in_order(old: Floats, new: Floats, rates: Floats, rng: np.random.Generator) -> Floats:
    """Return the old points, and then the new ones: each time the cheapest to add.

    The cost is that of `sequence._best_addition`, plus the logarithm of the covering radius that
    the point would leave. An empty design begins with the point nearest the centre.
    """
    if not len(old):
        first = (((new - 0.5) * rates) ** 2).sum(1).argmin()
        old, new = new[[first]], np.delete(new, first, axis=0)
    points, holes = list(old), _Holes(old, new, rates, rng)
    waiting, energies = np.arange(len(new)), _Energies(old, new, rates)
    for _ in progress(range(len(new)), "Ordering the design"):
        if len(points) >= _RESCALE * energies.scaled_for:
            energies = _Energies(np.array(points), new, rates)
        costs = energies.costs(waiting, len(points)) + holes.costs(waiting)
        best = waiting[costs.argmin()]
        points.append(new[best])
        energies.add(best)
        holes.add(best)
        waiting = waiting[waiting != best]
    return np.array(points)


class _Energies:
    """The sums of the kernels between each new point and the design so far."""

    def __init__(self, design: Floats, new: Floats, rates: Floats) -> None:
        self.scaled_for, self._rates = len(design), rates
        objective = _objective(rates, len(design) + 1)
        self._sums = np.hstack([block.sum(2) for block in _kernels(objective, new, design)])
        self._among_new = np.hstack(list(_kernels(objective, new, new)))
        self._singles = objective.whole(new.T, new[:0].T).singles

    def add(self, row: int) -> None:
        self._sums += self._among_new[:, row]

    def costs(self, rows: Indices, design_size: int) -> Floats:
        objective = _objective(self._rates, design_size + 1)
        added = self._sums[:, rows] + objective.coefficients / 2 @ self._singles[rows].T
        weights = addition_weights(objective, added)
        added[objective.is_repulsion] = np.log(added[objective.is_repulsion])
        return weights @ added


class _Holes:
    """The distances from some probes to the design so far. A large design gets none."""

    def __init__(self, old: Floats, new: Floats, rates: Floats, rng: np.random.Generator) -> None:
        # Unless each point has as many probes as there are points, they would miss most holes.
        count = tuning.COVERING_PROBES if len(old) ** 2 <= tuning.COVERING_PROBES else 0
        probes = draw_probes(count, len(rates), rng) * rates
        self._to_design, self._to_new = (
            cdist(old * rates, probes).min(0),
            cdist(new * rates, probes),
        )

    def add(self, row: int) -> None:
        self._to_design = np.minimum(self._to_design, self._to_new[row])

    def costs(self, rows: Indices) -> Floats | float:
        if not len(self._to_design):
            return 0.0
        radii = np.minimum(self._to_new[rows], self._to_design).max(1)
        return tuning.ORDER_COVERING * np.log(radii)


def _objective(rates: Floats, mass: int) -> CubeObjective:
    crowding = Crowding(tuning.ORDER_REPULSION, rates, mass, tuning.ADDITION_CROWDING_SHARPNESS)
    return CubeObjective([Discrepancy(1.0, rates, mass), crowding], rates, mass)


def _kernels(objective: CubeObjective, X: Floats, Y: Floats) -> Iterator[Floats]:
    """Yield the `t x a x b` kernel values between a few rows of X at a time and all of Y."""
    columns = Y.T.copy()
    for start in range(0, len(X), _ROWS_AT_ONCE):
        parts = objective.whole(X[start : start + _ROWS_AT_ONCE].T, columns)
        yield objective.kernels(parts, len(Y), np.empty((objective.paired, *parts.squares.shape)))
