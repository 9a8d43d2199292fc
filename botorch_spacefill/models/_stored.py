"""All that a surrogate knows, and the stored form of its fit.

A `state_dict` holds these tensors, and of the data only the values that are distrusted::

    version, searched, categories
    coordinates.{logs, floors, bounds, quantiles, tails}
    outputs.J.scale      the name of the outcome's scale, and then its parameters, as JSON
    outputs.J.scaling    shift, unit, noise variance, kind of noise (none, fitted, known), freedom
    outputs.J.families   the families' names, as JSON
    outputs.J.parts      for each GP: which of those names its family has, its weight, its weight in
                         the mean, its kernel's scale and its offset; then its parameters
    outputs.J.optima     the best parameters of those families, in their order, if they were fitted
    outputs.J.doubts     for each distrusted value: itself, whether it is a code for failure, its
                         bump's height and width; then its encoded point
    outputs.J.noise      if it is learnt: the constant and the rates of its logarithm; and then for
                         each centre, the coefficient and the encoded point

Rows of parameters are filled up with zeros.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._storage.models import FIT_FORMAT, OUTPUT_KEY, as_bytes, from_bytes, present_fit
from .._tables.description import Description
from .._utils.inputs import Array, to_array
from ._average import Average
from ._coordinates import STORED_TENSORS, Coordinates
from ._data import Data, Request
from ._fitting.members import Doubt, Member, Part, Sample, Treatment, distrusted
from ._fitting.noise import NoiseLevel
from ._scales import LOG, NO_LIMITS, PLAIN, OutcomeScale, joined, load_scale, within
from ._success import SuccessModel

_NOISES = "no noise", "fitted noise", "known noise"


@dataclass(frozen=True, eq=False)
class Fitted:
    """A surrogate replaces this whole, so copies can share it.

    Attributes:
        data: The rows that have a value, without copies. They include any distrusted values.
        names: Those of the outputs.
        searched: The number of rows at the last search from scratch.
        failed: The `k x d` raw points that gave no outcome, and are not in the data.
        given: The points and the values of all the rows as they were given, if those are known.
    """

    data: Data
    averages: Sequence[Average]
    names: list[str]
    searched: int
    requests: tuple[Request, ...]
    failed: Tensor | None = None
    given: tuple[Tensor, Tensor] | None = None

    @cached_property
    def coordinates(self) -> Coordinates:
        """They take only the categories that the description or a run has."""
        coordinates = self.averages[0].sample.coordinates
        if not coordinates.categories:
            return coordinates
        failed = self.data.X[:0] if self.failed is None else self.failed
        return replace(coordinates, seen=torch.cat([self.data.X, failed]))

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
        return SuccessModel(self.coordinates, self.data.X[self._has_result], self.failures)

    def outputs(self, chosen: list[int]) -> "Fitted":
        return replace(
            self,
            data=self.data.outputs(chosen),
            averages=[self.averages[j] for j in chosen],
            names=[self.names[j] for j in chosen],
            requests=tuple(self.requests[j] for j in chosen),
            given=self.given and (self.given[0], self.given[1][:, chosen]),
        )


def dump(fitted: Fitted) -> dict[str, Tensor]:
    coordinates, like = fitted.coordinates, fitted.data.X
    state = {
        "version": like.new_tensor(FIT_FORMAT).long(),
        "searched": like.new_tensor(fitted.searched).long(),
        "categories": like.new_tensor(coordinates.categories).long(),
        **{f"coordinates.{name}": value.clone() for name, value in coordinates.tensors().items()},
    }
    for j, (average, scale) in enumerate(zip(fitted.averages, fitted.scales, strict=True)):
        sample, used = average.sample, (part.member.family.name for part in average.parts)
        names = list(dict.fromkeys([*average.optima, *used]))
        kind = _noise_kind(fitted.data, j)
        scaling = [sample.shift, sample.unit, average.noise, kind, average.freedom]
        parts = [
            np.r_[
                names.index(p.member.family.name),
                p.weight,
                mix,
                p.scale,
                p.offset,
                p.member.parameters,
            ]
            for p, mix in zip(average.parts, average.mix.tolist(), strict=True)
        ]
        state[f"outputs.{j}.scale"] = as_bytes(scale.dump(), like.device)
        state[f"outputs.{j}.families"] = as_bytes(names, like.device)
        state[f"outputs.{j}.scaling"] = like.new_tensor(scaling)
        state[f"outputs.{j}.parts"] = like.new_tensor(_table(parts))
        state[f"outputs.{j}.optima"] = like.new_tensor(_table(list(average.optima.values())))
        doubts = [np.r_[each[1:], to_array(each.Z[0])] for each in average.doubts]
        state[f"outputs.{j}.doubts"] = like.new_tensor(_table(doubts))
        state[f"outputs.{j}.noise"] = like.new_tensor(_table(_noise_rows(sample.treatment.noise)))
    return state


def _noise_rows(level: Any) -> list[Array]:
    if level is None:
        return []
    centres = to_array(torch.cat([level.coefficients[:, None], level.centres], 1))
    return [np.r_[level.constant, level.parameters], *centres]


def load(
    state: Mapping[str, Tensor],
    description: Description,
    data: Data,
    requests: Sequence[Request],
) -> list[Average]:
    """Return the stored GPs, given these raw data."""
    state = present_fit(state)
    own = {name: state[f"coordinates.{name}"].detach() for name in STORED_TENSORS}
    outputs = [key for key in state if OUTPUT_KEY.fullmatch(key)]
    found = len(own["logs"]), state["categories"].tolist(), len(outputs)
    if found != (wanted := (len(description), description.categorical, len(requests))):
        layout = "{} input(s), categories in the columns {}, and {} output(s)"
        raise ValueError(
            f"The state is of a model with {layout.format(*found)}, but this one has "
            f"{layout.format(*wanted)}. Fit it on the same inputs and outputs."
        )
    coordinates = Coordinates(
        description, **{k: v.to(data.X.device, copy=True) for k, v in own.items()}
    )
    Z, members, averages = coordinates.encode(data.X), dict[object, Member](), []
    for j, request in enumerate(requests):
        shift, unit, noise, kind, freedom = state[f"outputs.{j}.scaling"].tolist()
        if kind != (own_kind := _noise_kind(data, j)):
            raise ValueError(
                f"The state is of a model with {_NOISES[int(kind)]}, but this one has "
                f"{_NOISES[own_kind]}. Fit it with the same `noisy` and `Yvar`."
            )
        table = state[f"outputs.{j}.doubts"].detach().to(Z)
        doubts = [Doubt(row[None, 4:], *row[:4].tolist()) for row in table]
        doubts = [each for each in doubts if each.matches(Z, data.Y[:, j]).any()]
        wrong = distrusted(doubts, Z, data.Y[:, j])
        scale = _scale(from_bytes(state[f"outputs.{j}.scale"]), request, data.Y[~wrong, j])
        level = _noise_level(state[f"outputs.{j}.noise"].detach().to(Z), coordinates)
        treatment = Treatment(scale, wrong if doubts else None, level)
        sample = Sample(coordinates, data, Z, j, (shift, unit), treatment)
        families = {family.name: family for family in sample.families}
        listed, parts, mix = from_bytes(state[f"outputs.{j}.families"]), [], []
        # Outputs that have the same points, and no noise of their own, share their members.
        owner = j if sample.Z is not Z or sample.variances is not None else None
        for which, weight, share, factor, offset, *row in state[f"outputs.{j}.parts"].tolist():
            family = _named(families, listed[int(which)], "kernel family")
            parameters = np.array(row[: len(family.centre)])
            if (key := (family.name, parameters.tobytes(), owner)) not in members:
                members[key] = Member(family, parameters, sample)
            parts.append(Part(members[key], sample.y, weight, scale=factor, offset=offset))
            mix.append(share)
        rows = zip(listed, state[f"outputs.{j}.optima"].tolist(), strict=False)
        optima = {n: np.array(row[: len(families[n].centre)]) for n, row in rows if n in families}
        averages.append(Average(sample, parts, optima, noise, Z.new_tensor(mix), freedom, doubts))
    return averages


def _scale(stored: list[Any], request: Request, y: Tensor) -> OutcomeScale:
    """Return a stored scale, if it suits these values and what was asked for them."""
    scale = load_scale(*stored)
    if request.log is not None and scale.unbounded != (LOG if request.log else PLAIN):
        theirs = {LOG: True, PLAIN: False}.get(scale.unbounded)
        raise ValueError(
            f"The state is of a model with log_outcome={theirs}, on the {scale.unbounded.name} "
            "scale. Fit it so."
        )
    if not scale.holds(y).all():
        raise ValueError(
            f"The state models the {scale.label('y')}, which does not exist for this model's value "
            f"{y[~scale.holds(y)][0]:g}. Pass the earlier model as `start` instead."
        )
    return scale if request.limits == NO_LIMITS else within(scale.unbounded, request.limits)


def _noise_level(rows: Tensor, coordinates: Coordinates) -> NoiseLevel | None:
    if not len(rows):
        return None
    constant, rates = float(rows[0, 0]), to_array(rows[0, 1:])
    return NoiseLevel(coordinates, constant, rates, rows[1:, 1:].clone(), rows[1:, 0].clone())


def _named(known: Mapping[str, Any], name: str, what: str) -> Any:
    if name not in known:
        raise ValueError(
            f"The state has the {what} {name!r}, which is unknown here. If a newer "
            "botorch_spacefill saved it, upgrade."
        )
    return known[name]


def _noise_kind(data: Data, output: int) -> int:
    """Return its place in `_NOISES`."""
    if data.Yvar is None:
        return int(data.noisy)
    known = data.Yvar[~data.Y[:, output].isnan(), output]
    return 1 if known.isnan().all() else 2 * bool(known.any())


def _table(rows: Sequence[Array]) -> Array:
    width = max(map(len, rows), default=0)
    return np.array([np.pad(row, (0, width - len(row))) for row in rows]).reshape(len(rows), width)
