"""Equal-weight Matérn herding at the speed of float32, with the choices of float64.

It pays most on large candidate sets; the `herding_screening` benchmark measures how much.
"""

import torch
from torch import Tensor

from ...embedding._rows import BLOCK_ELEMENTS, MaternRows
from .herding_state import Herding
from .loop import greedy

LEAST_ELEMENTS = 2**16  # Below this, the calls cost more than the arithmetic.
MOST_POINTS = 8192  # Past this, the rounding of the sums leaves too many ties.
MOST_REACH = 80.0  # Of the summed scaled distances: float32 then neither overflows nor underflows.
_FLOAT32_ROUNDING = 2.0**-24
_FLUSH = 128
_MOST_RESCORED = 0.5  # As a share of the kernel values screened. Past it, float64 is quicker.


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
        or size > min(MOST_POINTS, len(points) // 8)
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
