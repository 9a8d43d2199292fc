"""A space's constraints as they were stated, and the table that `repr` makes of them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._tables.cells import some
from ..._tables.description import Column, Description
from ..._utils.inputs import Array
from .._constraints.counts import Cardinality
from .._constraints.forbidden import Entry
from .._constraints.linear import LinearConstraints

# Each part of the table shows at most so many lines, and each line so many values.
_MOST_LINES, _MOST_VALUES = 40, 12


class Statement(NamedTuple):
    """Narrowing drops constraints and shrinks columns; this keeps them. It is all plain values.

    Attributes:
        linear: Each constraint's coefficients by column, its ``">="`` or ``"="``, and its rhs.
        counts: The columns, least and most of each cardinality constraint.
        only: The values of the columns that are fixed, or keep to some of their labels.
    """

    linear: list[tuple[dict[int, float], str, float]]
    counts: list[tuple[list[int], int, int]]
    forbidden: list[Entry]
    only: Entry

    @classmethod
    def of(
        cls,
        linear: LinearConstraints,
        counts: Sequence[Cardinality],
        forbidden: Sequence[Entry] = (),
        only: Entry | None = None,
    ) -> "Statement":
        rows: dict[str, Any] = {}
        for row, name in enumerate(linear.names):
            # The second row of an equality is the first with the other sign.
            relation = "=" if linear.equal[row] and linear.names.count(name) == 2 else ">="
            terms = {
                j: float(linear.matrix[row, j]) for j in linear.matrix[row].nonzero()[0].tolist()
            }
            rows.setdefault(name, (terms, relation, float(linear.rhs[row])))
        return cls(
            list(rows.values()),
            [(c.columns, c.least, c.most) for c in counts],
            list(forbidden),
            only or {},
        )


def summary(
    kind: str,
    description: Description,
    bounds: Array,
    statement: Statement,
    functions: Sequence[Callable[..., Any]],
) -> str:
    names = list(map(str, description.names))
    shown = range(min(len(names), _MOST_LINES))
    width = max(len(names[j]) for j in shown)
    columns = [
        f"{names[j]:<{width}}  {_column(description[j], bounds[:, j], statement.only.get(j))}"
        for j in shown
    ]
    constraints = [_linear(*row, names) for row in statement.linear]
    constraints += [_count(*count, names) for count in statement.counts]
    constraints += [_entry(entry, description) for entry in statement.forbidden]
    constraints += [f"{getattr(f, '__name__', type(f).__name__)}(x) >= 0" for f in functions]
    lines = [
        f"{kind} of {len(names):,} column{'s' if len(names) > 1 else ''}",
        *_part(columns, len(names)),
    ]
    if constraints:
        lines += ["Constraints", *_part(constraints[:_MOST_LINES], len(constraints))]
    return "\n".join(lines)


def _part(lines: list[str], count: int) -> list[str]:
    more = [f"... and {count - len(lines):,} more"] if count > len(lines) else []
    return [f"  {line}" for line in (*lines, *more)]


def _column(column: Column, ends: Array, only: list[float] | None) -> str:
    levels = column.levels if only is None else only
    if levels is None and ends[0] < ends[1]:
        kind, values = "range", " to ".join(map(column.show, ends))
    else:
        levels = ends[:1] if levels is None else levels
        kind = column.kind if len(levels) > 1 else "fixed"
        values = some(levels, _MOST_VALUES, column.show)
    applies = {"log scale": column.log, "optional": column.optional}
    notes = ", ".join(note for note in applies if applies[note])
    return f"{kind:<10}  {values} ({notes})" if notes else f"{kind:<10}  {values}"


def _linear(terms: dict[int, float], relation: str, rhs: float, names: list[str]) -> str:
    if all(coefficient < 0 for coefficient in terms.values()):  # It reads better as a cap.
        terms, rhs = {j: -coefficient for j, coefficient in terms.items()}, 0.0 - rhs
        relation = relation.replace(">", "<")
    parts = []
    for j, a in terms.items():
        sign, factor = "-" if a < 0 else "+", "" if abs(a) == 1 else f"{abs(a):g} "
        parts.append(f"{sign} {factor}{names[j]}")
    if len(parts) > _MOST_VALUES:
        parts[_MOST_VALUES - 1 : -1] = ["+ ..."]
    return f"{' '.join(parts).removeprefix('+ ') or 0} {relation} {rhs:g}"


def _count(columns: list[int], least: int, most: int, names: list[str]) -> str:
    count = (
        f"exactly {most}" if least == most else f"{least} to {most}" if least else f"at most {most}"
    )
    return f"{count} present of {some(columns, _MOST_VALUES, names.__getitem__)}"


def _entry(entry: Entry, description: Description) -> str:
    def condition(j: int, values: list[float]) -> str:
        listed = some(values, _MOST_VALUES, description[j].show)
        return f"{description.names[j]} " + (
            f"= {listed}" if len(values) == 1 else f"in ({listed})"
        )

    return "never " + " with ".join(condition(*item) for item in entry.items())
