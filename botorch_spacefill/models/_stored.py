"""The stored form of a surrogate's fit.

A `state_dict` holds these tensors, and of the data only the values that are distrusted::

    version, searched, categories
    descriptors          each described column, and its number of coordinates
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
    outputs.J.sources    the places of the other sources that it may use
    outputs.J.loadings   for each GP, its `3 x sources` loadings
    outputs.J.source.S.* the same keys for the source at the place S

Rows of parameters are filled up with zeros.
"""

from collections.abc import Mapping, Sequence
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
from ._fitted import Fitted
from ._fitting.members import Doubt, Member, Part, Sample, Treatment, distrusted
from ._fitting.noise import NoiseLevel
from ._scales import LOG, NO_LIMITS, PLAIN, OutcomeScale, load_scale, within
from ._transfer import SourceGP

_NOISES = "no noise", "fitted noise", "known noise"


def dump(fitted: Fitted) -> dict[str, Tensor]:
    coordinates, like = fitted.coordinates, fitted.data.X
    state = {
        "version": like.new_tensor(FIT_FORMAT).long(),
        "searched": like.new_tensor(fitted.searched).long(),
        "categories": like.new_tensor(coordinates.categories).long(),
        "descriptors": like.new_tensor(_descriptor_counts(coordinates.description)).long(),
        **{f"coordinates.{name}": value.clone() for name, value in coordinates.tensors().items()},
    }
    for j, average in enumerate(fitted.averages):
        own = _dump_output(average, _noise_kind(fitted.data, j))
        for source in average.sample.sources:
            other = _dump_output(source.gp, _noise_kind(fitted.others[source.place], j))
            own |= {f"source.{source.place}.{key}": value for key, value in other.items()}
        state |= {f"outputs.{j}.{key}": value for key, value in own.items()}
    return state


def _descriptor_counts(description: Description) -> list[int]:
    return [n for j, own in description.descriptors.items() for n in (j, own.shape[1])]


def _dump_output(average: Average, noise_kind: int) -> dict[str, Tensor]:
    sample, used = average.sample, (part.member.family.name for part in average.parts)
    names, like = list(dict.fromkeys([*average.optima, *used])), sample.y
    parts = [
        np.r_[
            names.index(p.member.family.name), p.weight, mix, p.scale, p.offset, p.member.parameters
        ]
        for p, mix in zip(average.parts, average.mix.tolist(), strict=True)
    ]
    doubts = [np.r_[each[1:], to_array(each.Z[0])] for each in average.doubts]
    return {
        "scale": as_bytes(sample.scale.dump(), like.device),
        "families": as_bytes(names, like.device),
        "scaling": like.new_tensor(
            [sample.shift, sample.unit, average.noise, noise_kind, average.freedom]
        ),
        "parts": like.new_tensor(_table(parts)),
        "optima": like.new_tensor(_table(list(average.optima.values()))),
        "doubts": like.new_tensor(_table(doubts)),
        "noise": like.new_tensor(_table(_noise_rows(sample.treatment.noise))),
        "sources": like.new_tensor([source.place for source in sample.sources]).long(),
        "loadings": average.loadings.clone(),
    }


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
    others: Sequence[Data] = (),
) -> list[Average]:
    """Return the stored GPs, given these raw data and those of any other sources."""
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
    if state["descriptors"].tolist() != _descriptor_counts(description):
        raise ValueError(
            "The state is of a model with other descriptors. Fit it on the same space."
        )
    coordinates = Coordinates(
        description, **{k: v.to(data.X.device, copy=True) for k, v in own.items()}
    )
    target, averages = _Loader(state, coordinates, data), []
    loaders = [_Loader(state, coordinates, each) for each in others]
    for j, request in enumerate(requests):
        places = state[f"outputs.{j}.sources"].tolist()
        if max(places, default=-1) >= len(others):
            raise ValueError(
                f"The state is of a model with at least {max(places) + 1} other source(s), but "
                f"this one has {len(others)}. Fit it with the same `source`."
            )
        gps = (loaders[s].output(f"outputs.{j}.source.{s}", j, Request()) for s in places)
        sources = [SourceGP(gp, s, target.Z) for gp, s in zip(gps, places, strict=True)]
        averages.append(target.output(f"outputs.{j}", j, request, sources))
    return averages


class _Loader:
    """Makes the stored GPs of one source's outputs, given its raw data."""

    def __init__(self, state: Mapping[str, Tensor], coordinates: Coordinates, data: Data) -> None:
        self._state, self._coordinates, self._data = state, coordinates, data
        self.Z, self._members = coordinates.encode(data.X), dict[object, Member]()

    def output(
        self, key: str, j: int, request: Request, sources: Sequence[SourceGP] = ()
    ) -> Average:
        def stored(name: str) -> Tensor:
            return self._state[f"{key}.{name}"].detach().to(self.Z, copy=True)

        Z, data, y = self.Z, self._data, self._data.Y[:, j]
        shift, unit, noise, kind, freedom = stored("scaling").tolist()
        if kind != (own_kind := _noise_kind(data, j)):
            raise ValueError(
                f"The state is of a model with {_NOISES[int(kind)]}, but this one has "
                f"{_NOISES[own_kind]}. Fit it with the same `noisy` and `Yvar`."
            )
        doubts = [Doubt(row[None, 4:], *row[:4].tolist()) for row in stored("doubts")]
        doubts = [each for each in doubts if each.matches(Z, y).any()]
        wrong = distrusted(doubts, Z, y)
        scale = _scale(from_bytes(stored("scale")), request, y[~wrong])
        level = _noise_level(stored("noise"), self._coordinates)
        treatment = Treatment(scale, wrong if doubts else None, level)
        sample = Sample(self._coordinates, data, Z, j, (shift, unit), treatment, sources)
        families = {family.name: family for family in sample.families}
        listed, parts, mix = from_bytes(stored("families")), [], []
        # Outputs that have the same points, and no noise or source of their own, share their
        # members.
        owner = j if sample.Z is not Z or sample.variances is not None or sources else None
        for k, (which, weight, share, factor, offset, *row) in enumerate(stored("parts").tolist()):
            family = _named(families, listed[int(which)], "kernel family")
            parameters = np.array(row[: len(family.centre)])
            if (member := (family.name, parameters.tobytes(), owner)) not in self._members:
                loadings = (
                    stored("loadings")[k] if sources and stored("loadings")[k].any() else None
                )
                self._members[member] = Member(family, parameters, sample, loadings)
            parts.append(Part(self._members[member], sample.y, weight, scale=factor, offset=offset))
            mix.append(share)
        rows = zip(listed, stored("optima").tolist(), strict=False)
        optima = {n: np.array(row[: len(families[n].centre)]) for n, row in rows if n in families}
        return Average(sample, parts, optima, noise, Z.new_tensor(mix), freedom, doubts)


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
    return NoiseLevel(coordinates, constant, rates, rows[1:, 1:], rows[1:, 0])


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
