"""Some columns of a space with their constraints, from which a sampler of its own is built."""

from typing import NamedTuple

import numpy as np

from .._columns import Columns, positions
from .._constraints.counts import Cardinality, check_counts
from .._constraints.forbidden import Entry, Forbidden
from .._constraints.linear import LinearConstraints
from .._constraints.nonlinear import NonlinearConstraint, NonlinearTest, UserTensors
from .feasible import ConstrainedSet, narrowed
from .slices import Slices


class Subspace(NamedTuple):
    """Columns and their constraints. The forbidden `entries` are tested as a function would be."""

    columns: Columns
    linear: LinearConstraints
    cardinalities: list[Cardinality]
    functions: list[NonlinearConstraint]
    entries: list[Entry]
    user: UserTensors

    @property
    def nonlinear(self) -> NonlinearTest:
        forbidden = Forbidden(self.entries) if self.entries else None
        return NonlinearTest(self.functions, self.user, self.columns.lower, forbidden)

    def feasible(self) -> ConstrainedSet:
        if self.columns.optional.any():
            return Slices(self.columns, self.linear, self.cardinalities, self.nonlinear, self.user)
        check_counts(self.columns, self.cardinalities)
        return narrowed(self.columns.copy(), self.linear, self.nonlinear, self.user)

    def take(self, block: list[int]) -> tuple[list[int], "Subspace"]:
        """Return the subspace of some varying columns that no constraint ties to the others.

        It also has the fixed columns that its constraints name. The first result lists them all.
        """
        if self.functions:  # A function may read any column.
            return list(range(self.columns.dim)), self
        rows, members = np.asarray(self.linear.matrix[:, block].any(1)), set(block)
        counts = [count for count in self.cardinalities if members.intersection(count.columns)]
        entries = [entry for entry in self.entries if members.intersection(entry)]
        named = positions(np.asarray(self.linear.matrix[rows].any(0)))
        chosen = sorted(members.union(named, *(count.columns for count in counts)))
        place = {column: position for position, column in enumerate(chosen)}
        return chosen, self._replace(
            columns=self.columns.take(chosen),
            linear=self.linear.take(rows, chosen),
            cardinalities=[c._replace(columns=[place[j] for j in c.columns]) for c in counts],
            entries=[{place[j]: values for j, values in entry.items()} for entry in entries],
        )
