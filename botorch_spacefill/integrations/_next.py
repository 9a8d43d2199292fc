"""The next trial of a host's study, from `fit_surrogate` and `suggest`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._utils.rows import first_distinct
from .._utils.threads import quietly
from ..generators import select_subset
from ..generators._target import MAX_DESIGN_POINTS, TooFewPointsError
from ..models import Surrogate, fit_surrogate
from ..models._data import MAX_INPUTS, MAX_OUTPUTS
from ..optim import suggest
from ..optim._optimize import MAX_BATCH_POINTS
from ._host_space import HostSpace, Point
from ._parameters import Range
from ._trials import NoTrialsError, Record, Trials, read_records

# The statuses of a `Record` that count besides "failed". Any other only bars its point.
PENDING, STOPPED = "pending", "stopped"
MOST_TRIALS = 256  # A model of more would make each trial wait for many seconds.
_LATEST = 32
_DIVERGED = 1e100  # A larger outcome counts as a failed trial, as an infinite one does.


class Wishes(NamedTuple):
    """The goals of a study, by the names of its records' outcomes."""

    signs: dict[str, float]  # 1 to maximise, and -1 to minimise.
    limits: dict[str, tuple[float | None, float | None]]

    @property
    def outputs(self) -> list[str]:
        return list(dict.fromkeys([*self.signs, *self.limits]))


class Proposer:
    """It keeps its last model, for the further trials of a batch."""

    _known: tuple[object, Surrogate] | None = None

    def __call__(
        self,
        host: HostSpace,
        records: Sequence[Record],
        wishes: Wishes,
        seed: int,
        fixed: Mapping[str, Any],
        dependents: Mapping[str, Any] | None = None,
        logs: Iterable[str] = (),
    ) -> Point | None:
        """Return the active parameters of the next trial; None if no model can choose them."""
        if len(host.parameters) > MAX_INPUTS or len(wishes.outputs) > MAX_OUTPUTS:
            return None
        try:
            trials = read_records(host, records, wishes.outputs, None, dependents, logs)
        except NoTrialsError:
            return None
        trials = trials._replace(Y=trials.Y.where(trials.Y.abs() < _DIVERGED, torch.nan))
        if trials.Y[trials.is_kept].isnan().all(0).any():
            return None

        def has(status: str) -> Tensor:
            return torch.tensor([each.status == status for each in records]) & trials.is_whole

        rows, Y = _modelled(trials, has(STOPPED), wishes)
        pending, avoided = (
            has(PENDING),
            (trials.is_whole & ~has(PENDING)).index_fill(0, rows, False),
        )
        # A study's user cannot act on what a fit says of its rows, so nothing is said.
        with quietly():
            model = self._model(trials, rows, Y)
            try:
                (x,) = suggest(
                    model,
                    trials.space,
                    maximize=[j for j, sign in enumerate(wishes.signs.values()) if sign > 0],
                    minimize=[j for j, sign in enumerate(wishes.signs.values()) if sign < 0],
                    limits={wishes.outputs.index(k): pair for k, pair in wishes.limits.items()},
                    X_pending=trials.points[pending][-MAX_BATCH_POINTS:],
                    X_avoid=trials.points[avoided][-MAX_DESIGN_POINTS:],
                    fixed_features=fixed,
                    seed=seed,
                )
            except TooFewPointsError:
                return None
        return _decoded(x, trials, host)

    def _model(self, trials: Trials, rows: Tensor, Y: Tensor) -> Surrogate:
        X, variances = trials.points[rows], trials.variances[rows]
        key = repr(trials.space), *(each.numpy().tobytes() for each in (X, Y, variances))
        if self._known is None or self._known[0] != key:
            Yvar = None if variances.isnan().all() else variances
            self._known = key, fit_surrogate(X, Y, trials.space, Yvar=Yvar)
        return self._known[1]


def _modelled(trials: Trials, is_stopped: Tensor, wishes: Wishes) -> tuple[Tensor, Tensor]:
    """Return the rows for the model, and their outcomes. A failed trial has none.

    A trial that was stopped early counts as no better than the worst that ran to its end.
    """
    is_kept, count = trials.is_kept, len(wishes.signs)
    Y = trials.Y.where(is_kept[:, None], torch.nan)
    signs = Y.new_tensor(list(wishes.signs.values()))
    Y[is_stopped, :count] = signs * (signs * Y[:, :count]).nan_to_num(torch.inf).amin(0)
    rows = (is_kept | is_stopped | trials.is_failed & trials.is_whole).nonzero()[:, 0]
    if len(rows) > MOST_TRIALS:
        rows = rows[_most_useful(trials.points[rows], Y[rows], wishes)]
    return rows, Y[rows]


def _most_useful(X: Tensor, Y: Tensor, wishes: Wishes) -> Tensor:
    """Return the best trials in each objective, the latest ones, and a spread of the rest."""
    is_met = torch.ones(len(Y), dtype=torch.bool)
    for name, (lower, upper) in wishes.limits.items():
        y = Y[:, wishes.outputs.index(name)]
        is_met &= y == y.clamp(
            -torch.inf if lower is None else lower, torch.inf if upper is None else upper
        )
    worths = Y[:, : len(wishes.signs)] * Y.new_tensor(list(wishes.signs.values()))
    ranks = worths.nan_to_num(-torch.inf).argsort(0, descending=True).argsort(0)
    # With several objectives, the sum of the ranks finds the middle of the front.
    places = ranks.amin(1).minimum(ranks.sum(1).argsort().argsort()) + len(Y) * ~is_met
    is_chosen = torch.zeros_like(is_met).index_fill(0, places.argsort()[: MOST_TRIALS // 2], True)
    is_chosen[-_LATEST:] = True
    rest = (~is_chosen).nonzero()[:, 0]
    rest = rest[first_distinct(X[rest], set())]
    with quietly():
        count = min(MOST_TRIALS - int(is_chosen.sum()), len(rest))
        is_chosen[rest[select_subset(X[rest], count, seed=0)]] = True
    return is_chosen.nonzero()[:, 0]


def _decoded(x: Tensor, trials: Trials, host: HostSpace) -> Point:
    point, columns = {}, trials.space._description.columns
    is_active = trials.hierarchy.active(x).tolist()
    for name, column, value, is_used in zip(
        host.parameters, columns, x.tolist(), is_active, strict=True
    ):
        if is_used:
            own = host.parameters[name]
            point[name] = own.on_grid(value) if isinstance(own, Range) else column.decode(value)
    return point
