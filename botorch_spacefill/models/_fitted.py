"""All that a surrogate knows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tables.sources import TARGET
from ._average import Average
from ._coordinates import Coordinates
from ._data import Data, Request, Sources
from ._fitting.members import distrusted
from ._scales import OutcomeScale, joined
from ._success import SuccessModel


@dataclass(frozen=True, eq=False)
class Fitted:
    """A surrogate replaces this whole, so copies can share it.

    Attributes:
        data: The rows that have a value, without copies. They include any distrusted values.
        names: Those of the outputs.
        searched: The number of rows at the last search from scratch.
        failed: The `k x d` raw points that gave no outcome, and are not in the data.
        given: The points and the values of all the rows as they were given, if those are known.
            Only these hold the rows of other sources.
    """

    data: Data
    averages: Sequence[Average]
    names: list[str]
    searched: int
    requests: tuple[Request, ...]
    failed: Tensor | None = None
    given: tuple[Tensor, Tensor] | None = None
    sources: Sources | None = None

    @property
    def others(self) -> list[Data]:
        """The data of the other sources."""
        return self.sources.data if self.sources else []

    @cached_property
    def coordinates(self) -> Coordinates:
        """They take only the categories that the description or a run has."""
        coordinates = self.averages[0].sample.coordinates
        if not coordinates.categories:
            return coordinates
        failed = self.data.X[:0] if self.failed is None else self.failed
        return replace(
            coordinates, seen=torch.cat([self.data.X, failed, *(s.X for s in self.others)])
        )

    @cached_property
    def scales(self) -> tuple[OutcomeScale, ...]:
        return tuple(average.sample.scale for average in self.averages)

    @property
    def scale(self) -> OutcomeScale:
        """The outputs' scales as one, which acts on `... x m` values."""
        return joined(self.scales)

    @property
    def table(self) -> tuple[Tensor, Tensor]:
        return self.given or (self.data.X, self.data.Y)

    @property
    def places(self) -> Tensor:
        """The source of each row of the table. Rows that were added later are the target's."""
        X = self.table[0]
        known = self.sources.places if self.sources else X.new_empty(0, dtype=torch.long)
        return pad(known, (0, len(X) - len(known)), value=TARGET)

    def by_source(self, output: int) -> Iterator[tuple[Tensor, Average]]:
        """Yield the table's rows of the target and of each source in use, with their own model."""
        yield self.places == TARGET, self.averages[output]
        for source in self.averages[output].sample.sources:
            yield self.places == source.place, source.gp

    def distrusted(self, output: int) -> Tensor:
        """Return which rows of the table have a value that is left out as wrong."""
        Z, y = self.coordinates.encode(self.table[0]), self.table[1][:, output]
        each = (rows & average.distrusts(Z, y) for rows, average in self.by_source(output))
        return torch.stack(list(each)).any(0)

    @cached_property
    def _has_result(self) -> Tensor:
        """Which rows of the data have a value that is no code for failure."""
        Z, Y = self.coordinates(self.data.X), self.data.Y
        codes = ([each for each in average.doubts if each.is_code] for average in self.averages)
        pairs = zip(codes, Y.T, strict=True)
        return ~torch.stack([y.isnan() | distrusted(own, Z, y) for own, y in pairs]).all(0)

    @property
    def failures(self) -> Tensor:
        """The `k x d` raw points of the runs that gave none of these outcomes."""
        lacking = self.data.X[~self._has_result]
        return lacking if self.failed is None else torch.cat([self.failed, lacking])

    @cached_property
    def success(self) -> SuccessModel | None:
        """It follows from the data, so it is not stored."""
        if not len(self.failures):
            return None
        if not len(succeeded := self.data.X[self._has_result]):
            succeeded = torch.cat([succeeded, *(each.X for each in self.others)])
        return SuccessModel(self.coordinates, succeeded, self.failures)

    def outputs(self, chosen: list[int]) -> "Fitted":
        return replace(
            self,
            data=self.data.outputs(chosen),
            averages=[self.averages[j] for j in chosen],
            names=[self.names[j] for j in chosen],
            requests=tuple(self.requests[j] for j in chosen),
            given=self.given and (self.given[0], self.given[1][:, chosen]),
            sources=self.sources
            and self.sources._replace(data=[each.outputs(chosen) for each in self.others]),
        )
