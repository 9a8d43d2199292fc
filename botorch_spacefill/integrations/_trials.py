"""A host's trials as a named space and tensors."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from botorch.exceptions import InputDataError, InputDataWarning
from torch import Tensor

from .._tables.description import Column, Description
from ..spaces import DesignSpace
from ._conditional_space import ConditionalSpace, has_codes, takes_zero
from ._conditions import Conditions
from ._hierarchy import Hierarchy, infer_rules
from ._host_space import Constraint, HostSpace, Point
from ._parameters import Parameter, Range, column_of

_NO_OUTCOME = "without a finite outcome"


class NoTrialsError(InputDataError):
    """No trial has both parameters and an outcome."""


class Record(NamedTuple):
    status: str | None  # What the host calls it, unless it is complete.
    point: Point
    means: Mapping[str, float]
    variances: Mapping[str, float] = {}


class Trials(NamedTuple):
    """All the n trials in a space's columns, whatever has become of them."""

    space: DesignSpace
    hierarchy: Hierarchy
    points: Tensor  # n x d
    Y: Tensor  # n x m
    variances: Tensor
    reasons: list[str | None]  # Why each is of no use to a model, unless it is.
    is_whole: Tensor  # Whether it has a value for every active parameter.
    is_failed: Tensor
    unexplained: list[str]  # The parameters that complete trials lack, for no known reason.

    @property
    def is_kept(self) -> Tensor:
        return torch.tensor([reason is None for reason in self.reasons])


def tabulate(trials: Trials, outputs: list[str]) -> tuple[DesignSpace, Tensor, Tensor]:
    """Return what `read_trials` does: the space, and the complete trials' points and outcomes."""
    _warn(trials.reasons, trials.unexplained)
    X, Y, variances = (each[trials.is_kept] for each in (trials.points, trials.Y, trials.variances))
    vars(X).update(failed_points=trials.points[trials.is_failed & trials.is_whole])
    vars(Y).update(output_names=outputs, output_variances=variances, _as_read=Y.clone())
    return trials.space, X, Y


def read_records(
    host: HostSpace,
    records: Sequence[Record],
    outputs: list[str],
    wanted: Sequence[str] | None = None,
    dependents: Mapping[str, Any] | None = None,
    logs: Iterable[str] = (),
) -> Trials:
    """Return the trials in the space of the wanted parameters.

    Args:
        dependents: The host's conditions, as ``{parent: {value: [names]}}``. With None they are
            inferred from the trials.
        logs: The lists that models should see on a log scale, with no change to their weights.
    """
    names = chosen(wanted, list(host.parameters), "parameters")
    Y = _numbers([record.means for record in records], outputs)
    reasons = [
        record.status or (None if has_outcome else _NO_OUTCOME)
        for record, has_outcome in zip(records, Y.isfinite().any(1), strict=True)
    ]
    _check_some(reasons, names)
    parameters, hierarchy, X = _encode(host, records, reasons, dependents)
    X, hierarchy = X[:, list(map(hierarchy.names.index, names))], hierarchy.among(names)
    constraints = [c for c in host.constraints if {*c.weights} <= {*names}]
    flat = _named_space({name: parameters[name] for name in names}, constraints, {*logs})

    # A parameter that is missing though active is read as absent, unless that would pass for its
    # value zero, or it was asked for by name.
    active = hierarchy.active(X)
    missing, is_needed = X.isnan() & active, takes_zero(flat) | (wanted is not None)
    is_failed = torch.tensor([reason in ("failed", _NO_OUTCOME) for reason in reasons])
    for row, j in missing.nonzero().tolist():
        if is_needed[j] or names[j] in records[row].point:
            reasons[row] = reasons[row] or f"without a value of {names[j]!r}"
    _check_some(reasons, names)
    kept = torch.tensor([reason is None for reason in reasons])
    unexplained = [name for name, is_so in zip(names, missing[kept].any(0), strict=True) if is_so]

    rules = {name: rule for name, rule in hierarchy.rules.items() if hierarchy.parents(name)}
    rules |= {name: [[]] for name in unexplained if name not in rules}
    points = X.where(active & ~missing, 0.0)
    variances = _numbers([record.variances for record in records], outputs)
    space = ConditionalSpace(flat, rules, constraints) if rules else flat
    facts = reasons, ~missing.any(1), is_failed, unexplained
    return Trials(space, hierarchy, points, Y, variances, *facts)


def chosen(wanted: Any, known: list[str], argument: str) -> list[str]:
    """Return the names that were asked for, or by default all."""
    if wanted is None:
        return known
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names or len({*names}) < len(names) or not {*names} <= {*known}:
        raise InputDataError(f"{argument} is {names}, but must name some of {known}, once each.")
    return names


def _numbers(rows: Sequence[Mapping[str, Any]], names: Sequence[str]) -> Tensor:
    """Return a table with NaN for whatever is missing or infinite."""
    cells = [math.nan if row.get(name) is None else row[name] for row in rows for name in names]
    table = torch.tensor(cells, dtype=torch.float64).reshape(len(rows), len(names))
    return table.where(table.isfinite(), math.nan)


def _encode(
    host: HostSpace, records: Sequence[Record], reasons: list[str | None], dependents: Any
) -> tuple[dict[str, Parameter], Hierarchy, Tensor]:
    """Return all the parameters, their conditions, and each trial's values with NaN for none."""
    names, complete = list(host.parameters), [i for i, why in enumerate(reasons) if why is None]
    conditional = {name for name in names for i in complete if name not in records[i].point}
    conditional.update(Conditions(host.parameters, dependents).rules())
    parameters = {
        name: _in_raw_units(parameter, name in conditional)
        for name, parameter in host.parameters.items()
    }
    keys = map(HostSpace(parameters).key, (record.point for record in records))
    X = _numbers([dict(zip(names, key, strict=True)) for key in keys], names)
    if dependents is None:
        columns = {name: column_of(parameter) for name, parameter in parameters.items()}
        rules = infer_rules(X[complete], columns, conditional)
    else:
        rules = Conditions(parameters, dependents).rules()
    return parameters, Hierarchy(names, rules), X


def _in_raw_units(parameter: Parameter, is_conditional: bool) -> Parameter:
    """A logit scale, or a grid too fine to list, becomes a plain range. Code 0 is for absence."""
    if isinstance(parameter, Range):
        plain = replace(parameter, logit=False)
        return plain if plain.levels is not None else replace(plain, step=None)
    if is_conditional and has_codes(parameter) and parameter.levels is not None:
        return replace(parameter, levels=parameter.levels + 1)
    return parameter


def _named_space(
    parameters: Mapping[str, Parameter], constraints: Sequence[Constraint], logs: set[str]
) -> DesignSpace:
    columns: dict[str, Column] = {name: column_of(each) for name, each in parameters.items()}
    described = (replace(c, name=name, log=c.log or name in logs) for name, c in columns.items())
    return HostSpace(parameters, constraints)._space._described(Description(tuple(described)))


def _counts(reasons: list[str | None]) -> str:
    return ", ".join(f"{count} {why}" for why, count in Counter(filter(None, reasons)).items())


def _check_some(reasons: list[str | None], names: list[str]) -> None:
    if all(reasons) or not names:
        raise NoTrialsError(
            f"No complete trial has parameters and an outcome ({_counts(reasons) or 'none at all'})"
            ". Run some, or name other `parameters` or `metrics`."
        )


def _warn(reasons: list[str | None], unexplained: list[str]) -> None:
    if any(reasons):
        count = len(reasons) - reasons.count(None)
        message = f"Left out {count} of {len(reasons)} trials: {_counts(reasons)}."
        warnings.warn(message, InputDataWarning, stacklevel=4)
    if unexplained:
        message = (
            f"Some trials lack {unexplained}, and their other parameters do not say why. They are "
            "read with those absent, but the space's own points have them. To leave those trials "
            "out, name the `parameters`."
        )
        warnings.warn(message, InputDataWarning, stacklevel=4)
