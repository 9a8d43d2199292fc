"""The standard errors of Sobol' indices, which are found when they are first asked for."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._utils.inputs import check_size
from .._beliefs.base import Belief
from .._beliefs.several import MAX_DRAWN_OUTPUTS, check_outputs, count_outputs, joined_errors
from .._estimate import Estimate, StandardErrors, checked_state
from .groups import Groups
from .sampling import Swaps, power_of_two, sampled_variances
from .variances import Variances

INDEX_ERRORS_FORMAT = 1
MAX_INTERVAL_GROUPS = 100

_LEAST_ROWS, _MOST_ROWS = 8, 1024
_TRAILING = 1, 1, 2, 0
_LIMITS = (0, 1), (0, 1), (0, 1), (0, torch.inf)


class Found(NamedTuple):
    """The variances of one belief's mean, with those on parts of any sample behind them."""

    belief: Belief
    variances: Variances
    approximate: bool
    replicates: list[Variances] | None
    is_checked: bool = False  # Whether the variances are a rule's, which the sample only checks.


def _reported(variances: Variances) -> list[Tensor]:
    shares = variances.shares()
    return [shares.first, shares.total, shares.pairs, variances.whole]


class IndexErrors:
    """It holds the model until the errors have been found, and from then on only those."""

    def __init__(self, parts: Sequence[Found], groups: Groups | None, freedom: float) -> None:
        self.parts, self.groups, self.freedom = parts, groups, freedom

    @property
    def is_within_limits(self) -> bool:
        if not self.parts or self.groups is None:
            return True  # The errors have been found.
        outputs = count_outputs([part.belief for part in self.parts])
        return len(self.groups.columns) <= MAX_INTERVAL_GROUPS and outputs <= MAX_DRAWN_OUTPUTS

    @cached_property
    @torch.no_grad()
    def errors(self) -> list[StandardErrors]:
        """The errors of the first-order, total and second-order indices, and of the variance."""
        assert self.groups is not None
        remedy = "Join some of them with `groups`."
        check_size("The number of inputs", len(self.groups.columns), MAX_INTERVAL_GROUPS, remedy)
        check_outputs([part.belief for part in self.parts])
        every = zip(*(_errors_of(part, self.groups) for part in self.parts), strict=True)
        found = list(map(joined_errors, every, _TRAILING))
        self.parts = []  # The model is no longer needed.
        return found

    def estimates(self, values: Sequence[Tensor]) -> list[Estimate]:
        """Return the three kinds of index and the variance, each with its errors."""
        return [
            Estimate(
                value.double(), errors, freedom=self.freedom, dtype=torch.float64, limits=limits
            )
            for value, errors, limits in zip(values, self.errors, _LIMITS, strict=True)
        ]

    def dump(self) -> dict[str, Any] | None:
        if not self.is_within_limits:
            return None
        sides = [tuple(each) for each in self.errors]
        return {"version": INDEX_ERRORS_FORMAT, "reaches": sides, "freedom": self.freedom}

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "IndexErrors":
        loaded = cls([], None, checked_state(stored, INDEX_ERRORS_FORMAT)["freedom"])
        loaded.errors = [StandardErrors(*sides) for sides in stored["reaches"]]
        return loaded


def _errors_of(part: Found, groups: Groups) -> list[StandardErrors]:
    """The draws and the mean share one small sample, whose error then mostly cancels."""
    belief, size = part.belief, 2 * len(groups.columns) + 2
    rows = min(max(power_of_two(belief.budget() // size), _LEAST_ROWS), _MOST_ROWS)
    X = Swaps(belief.measure, groups, rows).points().flatten(1, 2)
    own, drawn = (
        _reported(sampled_variances(values.unflatten(-1, (-1, 2)))) for values in belief.draws(X)
    )
    replicates: Any = [None] * len(own)
    if part.replicates is not None:
        fields = zip(*map(_reported, part.replicates), strict=True)
        replicates = [torch.stack([*map(belief.pooled, each)]) for each in fields]
    values: Any = map(belief.pooled, _reported(part.variances))
    *shares, whole = (
        StandardErrors.of(b - a, c, value if part.is_checked else None)
        for a, b, c, value in zip(own, drawn, replicates, values, strict=True)
    )
    ignorance = belief.ignorance()
    return [*(r.at_least(ignorance, k) for r, k in zip(shares, _TRAILING, strict=False)), whole]
