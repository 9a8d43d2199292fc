"""Which optional columns may be present together."""

from functools import cached_property

import numpy as np
import torch
from botorch.exceptions.errors import InfeasibilityError

from ..._utils.inputs import Array
from ..._utils.random import draw_seed
from .._columns import Columns
from .._constraints.counts import Cardinality, no_pattern
from .._constraints.linear import LinearConstraints
from .._constraints.nonlinear import NonlinearTest, UserTensors
from .._sampling.batch import SliceBatch, UnitSpace
from .._sampling.stages import unsampleable
from .feasible import FeasibleSet

_SURVEY = 256  # The patterns that each round tries.
_FEW_EMPTY = 1 / 3  # Dropping this share of the patterns costs less than another round.
_SUMS_A_ROUND, _MOST_ROUNDS = 4, 16  # Each sum slows the sampler of the patterns.


class Patterns:
    """The patterns z in {0, 1}^p whose slices the linear constraints do not plainly leave empty.

    A pattern must meet the counts. And a constraint ``a'x >= b``, or any sum of them with positive
    multipliers, must hold if every column does its best::

        sum_j z_j max(a_j lower_j, a_j upper_j) >= b,  with z_j = 1 unless j is optional

    By Farkas's lemma, each empty slice fails this for some sum, unless its levels are to blame. A
    linear programme finds that sum, which as a rule excludes a great many other patterns too. So
    sums are added until few patterns of a sample are empty. None with a point is ever excluded.

    The methods return patterns with all d columns.
    """

    def __init__(self, space: UnitSpace, cardinalities: list[Cardinality]) -> None:
        self.space, columns = space, space.columns
        self._extremes = np.maximum(abs(columns.lower), abs(columns.upper))
        tests, self.names = [self._tests(np.eye(len(space.matrix)))], list(space.linear.names)
        for position, (members, least, most) in enumerate(cardinalities):
            counted = np.isin(np.arange(columns.dim), members) * (self._extremes > 0) * 1.0
            tests += [np.stack([np.append(counted, least), np.append(-counted, -most)])]
            self.names += [f"cardinality_constraints[{position}]"] * 2
        self._stated = np.concatenate(tests)
        self._loose = self._passing(self._stated)  # It refuses plain contradictions.

    def _tests(self, multipliers: Array) -> Array:
        """Return the coefficients of z, and then b, for each row of multipliers."""
        columns, linear = self.space.columns, self.space.linear
        sums = multipliers @ linear.matrix
        rhs = multipliers @ (linear.rhs - linear.tolerance(self._extremes[None], columns)[0])
        return np.column_stack([np.maximum(sums * columns.lower, sums * columns.upper), rhs])

    def _passing(self, tests: Array) -> FeasibleSet:
        optional, matrix = self.space.columns.optional, tests[:, :-1]
        rhs, count = tests[:, -1] - matrix[:, ~optional].sum(1), int(optional.sum())
        binary = Columns.binary(count)
        linear = LinearConstraints.from_rows(binary, matrix[:, optional], rhs, [""] * len(rhs))
        user = UserTensors(torch.float64, torch.float64, torch.device("cpu"))
        try:
            linear.narrow(binary)
            nothing = NonlinearTest([], user, binary.lower)
            return FeasibleSet(binary, linear, nothing, user, reuse_chains=True)
        except InfeasibilityError:
            raise no_pattern(self.names) from None

    @cached_property
    def _tight(self) -> FeasibleSet:
        space, tests, passing = self.space, self._stated, self._loose
        rng = np.random.default_rng(0)  # So that no sample depends on the calls before it.
        several = len(space.equalities) + len(space.inequalities) > 1
        for _ in range(_MOST_ROUNDS if several else 0):
            present = self._draw(passing, _SURVEY, rng)
            entry = SliceBatch.of(space, present, np.asarray(space.linear.matrix.any(0))).enter()
            sums = self._tests(entry.multipliers[entry.empty] / space.norms)
            excludes = sums[:, :-1] @ present[entry.empty].T < sums[:, -1:]
            if excludes.any(0).sum() <= _FEW_EMPTY * _SURVEY:
                break
            for _ in range(_SUMS_A_ROUND):
                if excludes[best := excludes.sum(1).argmax()].any():
                    tests, excludes = np.vstack([tests, sums[best]]), excludes & ~excludes[best]
            passing = self._passing(tests)
        return passing

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._draw(self._tight, n, rng)

    def _draw(self, passing: FeasibleSet, n: int, rng: np.random.Generator) -> Array:
        try:
            # Two Sobol' samples follow each other whatever their seeds, unless one is shuffled.
            return self._widen(rng.permutation(passing.sample(n, draw_seed(rng))))
        except InfeasibilityError:
            if passing.polytope and passing.polytope.enumerate() is not None:
                raise no_pattern(self.names) from None
            raise unsampleable(", ".join(dict.fromkeys(self.names))) from None

    def enumerate(self, limit: int) -> Array | None:
        passing = self._tight
        try:
            listed = passing.enumerate(limit)
        except InfeasibilityError:
            raise no_pattern(self.names) from None
        return None if listed is None else self._widen(listed[0])

    def _widen(self, patterns: Array) -> Array:
        present = np.ones((len(patterns), self.space.columns.dim), dtype=bool)
        present[:, self.space.columns.optional] = patterns > 0
        return present
