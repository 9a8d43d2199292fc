"""Which columns of a point are active: as a host states it, or as its trials show."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from .._tables.description import Column
from .._utils.inputs import Array

# A clause holds if the parent that it names is active, and lies in one of some closed intervals.
Clause: TypeAlias = tuple[str, list[tuple[float, float]]]
# A rule holds if all the clauses in any one of its lists do. So `[[]]` always holds.
Rule: TypeAlias = list[list[Clause]]

_MOST_CLAUSES = 4


class Hierarchy(NamedTuple):
    """The names of d columns, and a rule for each conditional one. Parents' rules come first."""

    names: list[str]
    rules: dict[str, Rule]

    def active(self, X: Tensor) -> Tensor:
        """Return which entries of `... x d` points are active. A NaN activates nothing."""
        values = dict(zip(self.names, X.unbind(-1), strict=True))
        always = torch.ones_like(X[..., 0], dtype=torch.bool)
        active = dict.fromkeys(self.names, always)
        for name, rule in self.rules.items():
            active[name] = ~always
            for clauses in rule:
                holds = always
                for parent, spans in clauses:
                    holds = holds & active[parent] & _within(values[parent], spans)
                active[name] = active[name] | holds
        return torch.stack(list(active.values()), -1)

    def deactivate(self, X: Tensor) -> Tensor:
        return X.where(self.active(X), 0.0)

    def parents(self, name: str) -> set[str]:
        return {parent for clauses in self.rules.get(name, ()) for parent, _ in clauses}

    def among(self, names: Sequence[str]) -> "Hierarchy":
        """Return that of some columns, without the rules that need others."""
        kept = (name for name in self.rules if {name, *self.parents(name)} <= {*names})
        return Hierarchy(list(names), {name: self.rules[name] for name in kept})


def _within(x: Tensor, spans: list[tuple[float, float]]) -> Tensor:
    return torch.stack([(low <= x) & (x <= high) for low, high in spans]).any(0)


def span_around(values: Array, first: float, last: float) -> tuple[float, float]:
    """Widen an interval to halfway to the next of some sorted values on each side."""
    below, above = values[values < first], values[values > last]
    low = (below[-1] + first) / 2 if len(below) else -math.inf
    return float(low), float((above[0] + last) / 2 if len(above) else math.inf)


class _Explanation(NamedTuple):
    rule: Rule
    rivals: int  # About how many rules on the same parents are as simple as this one.


def infer_rules(
    X: Tensor, columns: Mapping[str, Column], conditional: Collection[str]
) -> dict[str, Rule]:
    """Return the simplest rules that give the pattern of NaN in `n x d` trials, or else `[[]]`.

    A column's parents are among those that are settled already, so no rule leads back to itself.
    """
    values = dict(zip(columns, X.T, strict=True))
    present = {name: ~values[name].isnan().numpy() for name in columns if name in conditional}
    rules: dict[str, Rule] = {}
    while unsettled := [name for name in present if name not in rules]:
        parents = [(name, values[name], columns[name]) for name in columns if name not in unsettled]
        found = [
            (name, explanation)
            for name in unsettled
            for is_conjunction in (False, True)
            if (explanation := _explain(present[name], parents, is_conjunction))
        ]
        least = min((explanation.rivals for _, explanation in found), default=None)
        rules |= {name: each.rule for name, each in found if each.rivals == least}
        if not found:
            rules[max(unsettled, key=lambda name: present[name].sum())] = [[]]
    return rules


def _explain(
    present: Array, parents: list[tuple[str, Tensor, Column]], is_conjunction: bool
) -> _Explanation | None:
    """Join clauses greedily: by "and" to exclude the other trials, or by "or" to cover these.

    Chance could put k present values among n trials in C(n, k) ways. A rule that has more rivals
    than that would fit any pattern, so it is no evidence of a condition.
    """
    left, clauses, rivals = present ^ is_conjunction, list[Clause](), 1
    while left.any():
        options = []
        for name, x, column in parents:
            is_category = column.kind == "categories"
            values = np.unique(x[~x.isnan()].numpy())
            if spans := _spans(x.numpy(), values, is_category, present, left, is_conjunction):
                rest = left & (_within(x, spans).numpy() == is_conjunction)
                own = 2 * len(values) ** (0 if is_category else int(np.isfinite(spans).sum()))
                options.append((rest.sum(), own, (name, spans), rest))
        if not options or len(clauses) == _MOST_CLAUSES:
            return None
        _, own, clause, left = min(options, key=lambda option: option[:2])
        clauses.append(clause)
        rivals *= own
    if rivals > math.comb(len(present), int(present.sum())):
        return None
    return _Explanation([clauses] if is_conjunction else [[clause] for clause in clauses], rivals)


def _spans(
    x: Array, values: Array, is_category: bool, present: Array, left: Array, is_necessary: bool
) -> list[tuple[float, float]]:
    """Return where a parent x must lie for a column to be present, or else where that suffices.

    `values` are those that x takes. Of several stretches that suffice, the one with most of the
    trials that are `left` is returned.
    """
    if is_necessary:
        kept = np.unique(x[present])
    else:
        is_refuted = np.isin(values, x[~present])
        kept, stretches = values[~is_refuted], is_refuted.cumsum()[~is_refuted]
        if len(kept) and not is_category:
            kept = kept[stretches == np.bincount(stretches, np.isin(kept, x[left])).argmax()]
    if not len(kept) or np.isnan(kept).any():
        return []
    if is_category and len(kept) < len(values):
        return [(code, code) for code in kept.tolist()]
    return [span_around(values, kept[0], kept[-1])]
