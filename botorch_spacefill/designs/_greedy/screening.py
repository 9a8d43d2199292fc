"""Equal-weight Matérn herding at the speed of float32, with the choices of float64.

It pays most on large candidate sets; the `herding_screening` benchmark measures how much.
"""

import torch
from torch import Tensor

from ...embedding._rows import MaternRows
from .herding_state import Herding
from .loop import greedy

LEAST_ELEMENTS = 2**16  # Below this, the calls cost more than the arithmetic.
MOST_POINTS = 2048  # Past this, the rounding of the sums leaves too many ties.
MOST_REACH = 80.0  # Of the summed scaled distances: float32 then neither overflows nor underflows.
_FLOAT32_ROUNDING = 2.0**-24


class _TooManyTies(Exception):
    pass


class _Screen:
    """Keeps the running sums in float32, and rescores the candidates that rounding leaves tied."""

    def __init__(self, state: Herding, rows: MaternRows, reach: float) -> None:
        self.state, self.exact, self.taken = state, rows, list[int]()
        self.rows, self.unit = rows.single(), 1 / rows.scale
        self.potential = (state.potential * self.unit).float()
        self.greatest = float(self.potential.max())
        self.sums, self.work = torch.zeros_like(self.potential), torch.empty_like(self.potential)
        self.arrays = self.work.numpy(), self.potential.numpy()  # For quick scalar work.
        # A bound on a row's relative error, in roundings: of its exponent, then its polynomials.
        d = state.points.shape[1]
        self.roundings = (d + 6) * reach + 8 * d + 8

    def scores(self) -> Tensor:
        return torch.sub(self.sums, self.potential, alpha=len(self.taken) or 1, out=self.work)

    def settle(self, scores: Tensor, least: float, index: int) -> int:
        count = len(self.taken) or 1
        values, potential = self.arrays
        # A score is off by at most `rate` of its two terms, and both scores may be off. One
        # pass with the greatest potential finds all possible ties; their own then rule most out.
        rate = 1.05 * _FLOAT32_ROUNDING * (self.roundings + count)
        limit = least + rate * (2 * abs(least) + count * float(potential[index])) + count * 1e-37
        tied = (values <= limit + rate * count * self.greatest).nonzero()[0]
        if len(tied) > 1:
            tied = tied[values[tied] <= limit + rate * count * potential[tied]]
        if len(tied) == 1:
            return index
        if len(tied) * count > len(scores):  # Rescoring would cost more than a row in float64.
            raise _TooManyTies
        rows = torch.from_numpy(tied)
        sums = self.exact.among(rows, rows.new_tensor(self.taken)).sum(1)
        return int(tied[int(sums.sub_(self.state.potential[rows], alpha=count).argmin())])

    def add(self, index: int) -> float:
        self.rows.add_column(self.sums, self.rows.columns.narrow(1, index, 1), self.unit)
        self.taken.append(index)
        return 0.0  # The criterion is found afterwards, in float64.


def screened_herding(state: Herding, n: int, repeats: bool) -> tuple[Tensor, Tensor] | None:
    """Return what `greedy` would for a fresh state (left so), or None if this does not pay."""
    rows, points, size = state.rows, state.points, state.given + n
    if not isinstance(rows, MaternRows) or (state.step, state.rule) != ("uniform", "direction"):
        return None
    if (
        not points.is_cpu
        or points.numel() < LEAST_ELEMENTS
        or size > min(MOST_POINTS, len(points) // 8)
    ):
        return None
    if not (reach := rows.reach()) < MOST_REACH or not rows.scale > 0:
        return None
    screen = _Screen(state, rows, reach)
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
    X, counts = points[screen.taken], points.new_ones(size).cumsum(0)
    earlier = torch.empty_like(counts)  # Each point's kernel sum over those before it.
    for start in range(0, size, 128):
        gram = state.embedding.gram(X[start : start + 128], X[: start + 128])
        earlier[start : start + 128] = gram.tril_(start - 1).sum(1)
    energies = (2 * earlier + rows.scale).cumsum(0) / counts**2
    trace = energies - 2 * state.potential[screen.taken].cumsum(0) / counts + state.target_energy
    return indices, trace[state.given :].clamp_min(0)
