"""All that a surrogate knows, and the stored form of its fit.

A `state_dict` holds these tensors, and no data::

    version, searched, categories
    coordinates.{logs, floors, bounds, quantiles, tails}
    outputs.J.scale      the name of the outcome's scale, and then its parameters, as JSON
    outputs.J.scaling    shift, unit, noise variance, kind of noise (none, fitted, known), freedom
    outputs.J.families   the families' names, as JSON
    outputs.J.parts      for each GP: which of those names its family has, its weight, its weight in
                         the mean and its kernel's scale; then its parameters
    outputs.J.optima     the best parameters of those families, in their order, if they were fitted

Rows of parameters are filled up with zeros.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._storage.models import FIT_FORMAT, OUTPUT_KEY, as_bytes, from_bytes, present_fit
from .._tables.description import Description
from .._utils.inputs import Array
from ._average import Average
from ._coordinates import STORED_TENSORS, Coordinates
from ._data import Data
from ._fitting.members import Member, Part, Sample
from ._scales import SCALES, OutcomeScale, joined

_NOISES = "no noise", "fitted noise", "known noise"


class Fitted(NamedTuple):
    """A surrogate replaces this whole, so copies can share it."""

    coordinates: Coordinates
    data: Data
    averages: Sequence[Average]
    names: list[str]  # Of the outputs.
    searched: int  # The number of rows at the last search from scratch.
    scales: tuple[OutcomeScale, ...]  # Of the outputs. The data and the averages are on these.
    failed: Tensor | None = None  # The k x d raw points that gave no outcome, and are not in data.

    @property
    def scale(self) -> OutcomeScale:
        """The outputs' scales as one, which acts on `... x m` values."""
        return joined(self.scales)

    def outputs(self, chosen: list[int]) -> "Fitted":
        return self._replace(
            data=self.data.outputs(chosen),
            averages=[self.averages[j] for j in chosen],
            names=[self.names[j] for j in chosen],
            scales=tuple(self.scales[j] for j in chosen),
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
        scaling = [sample.shift, sample.unit, average.noise, _noise_kind(sample), average.freedom]
        parts = [
            np.r_[names.index(p.member.family.name), p.weight, mix, p.scale, p.member.parameters]
            for p, mix in zip(average.parts, average.mix.tolist(), strict=True)
        ]
        state[f"outputs.{j}.scale"] = as_bytes([scale.name, *astuple(scale)], like.device)
        state[f"outputs.{j}.families"] = as_bytes(names, like.device)
        state[f"outputs.{j}.scaling"] = like.new_tensor(scaling)
        state[f"outputs.{j}.parts"] = like.new_tensor(_table(parts))
        state[f"outputs.{j}.optima"] = like.new_tensor(_table(list(average.optima.values())))
    return state


def load(
    state: Mapping[str, Tensor],
    description: Description,
    data: Data,
    names: list[str],
    failed: Tensor | None = None,
) -> Fitted:
    """Return the stored GPs, given these data."""
    state = present_fit(state)
    own = {name: state[f"coordinates.{name}"].detach() for name in STORED_TENSORS}
    outputs = [key for key in state if OUTPUT_KEY.fullmatch(key)]
    found = len(own["logs"]), state["categories"].tolist(), len(outputs)
    if found != (wanted := (len(description), description.categorical, len(names))):
        layout = "{} input(s), categories in the columns {}, and {} output(s)"
        raise ValueError(
            f"The state is of a model with {layout.format(*found)}, but this one has "
            f"{layout.format(*wanted)}. Fit it on the same inputs and outputs."
        )
    coordinates = Coordinates(
        description, **{k: v.to(data.X.device, copy=True) for k, v in own.items()}
    )
    Z, members, averages, scales = coordinates.encode(data.X), dict[object, Member](), [], []
    for j in range(len(names)):
        scale, *arguments = from_bytes(state[f"outputs.{j}.scale"])
        scales.append(_named(SCALES, scale, "outcome scale")(*arguments))
        shift, unit, noise, kind, freedom = state[f"outputs.{j}.scaling"].tolist()
        sample = Sample(coordinates, data, Z, j, (shift, unit))
        if kind != _noise_kind(sample):
            raise ValueError(
                f"The state is of a model with {_NOISES[int(kind)]}, but this one has "
                f"{_NOISES[_noise_kind(sample)]}. Fit it with the same `noisy` and `Yvar`."
            )
        families = {family.name: family for family in sample.families}
        listed, parts, mix = from_bytes(state[f"outputs.{j}.families"]), [], []
        # Outputs that have the same points, and no noise of their own, share their members.
        owner = j if sample.Z is not Z or sample.variances is not None else None
        for which, weight, share, factor, *row in state[f"outputs.{j}.parts"].tolist():
            family = _named(families, listed[int(which)], "kernel family")
            parameters = np.array(row[: len(family.centre)])
            if (key := (family.name, parameters.tobytes(), owner)) not in members:
                members[key] = Member(family, parameters, sample)
            parts.append(Part(members[key], sample.y, weight, scale=factor))
            mix.append(share)
        rows = zip(listed, state[f"outputs.{j}.optima"].tolist(), strict=False)
        optima = {n: np.array(row[: len(families[n].centre)]) for n, row in rows if n in families}
        averages.append(Average(sample, parts, optima, noise, Z.new_tensor(mix), freedom))
    return Fitted(coordinates, data, averages, names, int(state["searched"]), tuple(scales), failed)


def _named(known: Mapping[str, Any], name: str, what: str) -> Any:
    if name not in known:
        raise ValueError(
            f"The state has the {what} {name!r}, which is unknown here. If a newer "
            "botorch_spacefill saved it, upgrade."
        )
    return known[name]


def _noise_kind(sample: Sample) -> int:
    return sample.is_noisy + (sample.variances is not None)


def _table(rows: Sequence[Array]) -> Array:
    width = max(map(len, rows), default=0)
    return np.array([np.pad(row, (0, width - len(row))) for row in rows]).reshape(len(rows), width)
