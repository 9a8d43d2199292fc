"""The end of a study: its best runs and its best untried setting, as the model judges them."""

from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective import is_non_dominated
from torch import Tensor

from .._utils.inputs import as_count, as_number, to_array
from .._utils.rounding import find_rows
from .._utils.threads import quietly
from ..measures import Measure
from ..measures._convert import MeasureLike
from ._goals import Goals, Limits, Outputs, Targets, read_goals
from ._optimize import optimize_acqf_space
from ._suggest import runs_within, space_and_runs

_DRAWS = 1024
_BLOCK = 256
_PENALTY = 100.0  # For an interval that passes a limit by one standard deviation of the runs.
_TIE_BREAK = 0.05  # The weight of the other aims, beside the one that fares worst.


class Verdict(NamedTuple):
    """What a model says of n points: `n x outputs` values, and n chances of meeting the limits."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    chance: Tensor

    @property
    def is_likely(self) -> Tensor:
        return self.chance >= 0.5

    @property
    def units(self) -> Tensor:
        """About the standard deviation of each output."""
        return (self.upper.amax(0) - self.lower.amin(0)).clamp_min(1e-150) / 4

    def ranked(self, goals: Goals, most: int | None) -> Tensor:
        """Return the best rows, or the Pareto set, among those that probably meet the limits.

        If there are none, return the rows with the best chance, and of equals the nearest to them.
        """
        if not goals.aims or not len(rows := self.is_likely.nonzero()[:, 0]):
            rows = _excesses(self.mean[None], goals, self.units).amax(0).argsort(stable=True)
            return rows[self.chance[rows].argsort(descending=True, stable=True)][:most]
        worths = goals.worth(self.mean[rows])
        if len(goals.aims) > 1:
            rows, worths, most = *(each[is_non_dominated(worths)] for each in (rows, worths)), None
        return rows[worths[:, 0].argsort(descending=True, stable=True)][:most]


def _excesses(values: Tensor, goals: Goals, units: Tensor) -> Tensor:
    """Return how far the worst of `k x b x outputs` values passes each limit, as `limits x b`."""
    found = [(s * (values[..., j] - value)).amax(0) / units[j] for j, s, value in goals.edges]
    return torch.stack(found) if found else torch.zeros_like(values[:1, ..., 0])


def _ends(posterior: Any, goals: Goals, level: float) -> Tensor:
    """Return the `2 x b x outputs` ends of the intervals at `b x 1 x d` points."""
    levels = posterior.mean.new_tensor([1 - level, 1 + level]) / 2
    return posterior.quantile(levels)[..., 0, goals.outputs]


@torch.no_grad()
def judge(model: Model, X: Tensor, goals: Goals, level: float) -> Verdict:
    blocks = []
    for block in X.split(_BLOCK):
        posterior: Any = model.posterior(block[:, None])
        draws = SobolQMCNormalSampler(torch.Size([_DRAWS]), seed=0)(posterior)[
            ..., 0, goals.outputs
        ]
        chance = goals.are_met(draws).to(draws).mean(0)
        blocks.append(
            (posterior.mean[:, 0, goals.outputs], *_ends(posterior, goals, level), chance)
        )
    return Verdict(*map(torch.cat, zip(*blocks, strict=True)))


class _Cautious(AcquisitionFunction):
    """The worth of the worse end of each interval, less a penalty if an end passes a limit.

    Of several aims, the one counts that falls furthest short of the best run in it.
    """

    def __init__(self, model: Model, goals: Goals, level: float, known: Verdict) -> None:
        super().__init__(model)
        self._goals, self._level, self._units = goals, level, known.units
        if goals.aims:
            worst, self._best = goals.worth(known.mean[known.ranked(goals, 1)]).aminmax(dim=0)
            units = self._units[[aim.output for aim in goals.aims]]
            self._ranges = torch.where(self._best > worst, self._best - worst, units)

    def forward(self, X: Tensor) -> Tensor:
        goals, ends = self._goals, _ends(self.model.posterior(X), self._goals, self._level)
        excesses = _excesses(ends, goals, self._units)
        if not goals.aims:
            return -excesses.amax(0)
        gaps = (goals.worth(ends).amin(0) - self._best) / self._ranges
        return gaps.amin(-1) + _TIE_BREAK * gaps.sum(-1) - _PENALTY * excesses.relu().sum(0)


def recommend(
    model: Model,
    space: MeasureLike,
    *,
    maximize: Outputs = None,
    minimize: Outputs = None,
    target: Targets = None,
    limits: Limits = None,
    n: int = 5,
    level: float = 0.95,
) -> Any:
    """Return a table of the best runs, and last of the best setting that has not been run.

    The runs are judged by the model's mean, since the best measurement is often a lucky one. Only
    those count that lie in the space, and that more likely than not meet the limits. With several
    goals they are the Pareto set: no other run is better in all. If no run is likely to meet the
    limits, those that come nearest are listed instead.

    The untried setting is judged with caution, by the worse end of each interval::

        argmax over the space of min(g(lower(x)), g(upper(x))),    with both ends within the limits

    Of several goals g it balances the shortfalls from the best run in each. It is left out if every
    setting has been run. It may be worse than the best run; run it before you rely on it.

    Args:
        model, space, maximize, minimize, target, limits: As in :func:`suggest`.
        n: The number of runs to list. A Pareto set is listed whole.
        level: The probability of the intervals. They are for the true outcome, without noise.

    Returns:
        A pandas DataFrame. It has the space's columns; "tried"; for each output of the goals its
        mean, and its interval as "name lower" and "name upper"; and with limits, "chance of meeting
        limits".

    Example:
        >>> from botorch_spacefill import fit_surrogate, recommend
        >>> runs = {"T": [20, 30, 40, 60, 70, 80], "yield": [0, 50, 80, 80, 50, 0]}
        >>> space = {"T": range(20, 81, 10)}
        >>> table = recommend(fit_surrogate(runs, "yield", space), space, maximize="yield", n=2)
        >>> table["tried"].tolist(), table["T"].tolist()[-1]
        ([True, True, False], 50)
    """
    goals, n = read_goals(model, maximize, minimize, target, limits), as_count(n, least=1)
    level = as_number(level, "level", below=1, must="lie between 0 and 1")
    with torch.inference_mode(False), torch.no_grad():
        measure, seen = space_and_runs(model, space)
        runs = runs_within(measure, seen)
        verdict = judge(
            model, runs if len(runs) else measure.sample(_BLOCK, 0).to(runs), goals, level
        )
        X = runs[verdict.ranked(goals, n)] if len(runs) else runs
        with quietly():  # A space that has run out gives a replicate, with a warning.
            new = optimize_acqf_space(_Cautious(model, goals, level, verdict), measure, 1, seed=0)[
                0
            ]
        tried = len(X)
        if find_rows(new.double().to(seen.device), seen.double()) < 0:
            X = torch.cat([X, new.to(X)])
        return _table(measure, X, tried, goals, judge(model, X, goals, level))


def _table(measure: Measure, X: Tensor, tried: int, goals: Goals, verdict: Verdict) -> Any:
    table, columns = measure.to_table(X), {"tried": to_array(torch.arange(len(X)) < tried) > 0}
    for j, name in enumerate(goals.names):
        for suffix, values in zip(("", " lower", " upper"), verdict, strict=False):
            columns[name + suffix] = to_array(values[:, j])
    if goals.limits:
        columns["chance of meeting limits"] = to_array(verdict.chance)
    for name, cells in columns.items():
        table.insert(table.shape[1], name, cells, allow_duplicates=True)
    return table
