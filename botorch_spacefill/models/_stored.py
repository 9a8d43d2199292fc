"""All that a surrogate knows, and the stored form of its fit.

A `state_dict` of version 1 holds these tensors, and no data::

    version, searched, categories
    coordinates.{logs, floors, bounds, quantiles, tails}
    outputs.J.scaling    shift, unit, noise variance, kind of noise (none, fitted, known), freedom
    outputs.J.parts      for each GP: its family's place, weight, weight in the mean and scale;
                         then its parameters
    outputs.J.optima     each family's best parameters

Rows of parameters are filled up with zeros. Version 2 is the same, for a model of the outcomes'
logarithms, so that a release which knows nothing of those refuses it.

A pickle holds that and the data. Its own version is 3, or 1 if it lacks the failed points.
"""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._tables.description import Description
from .._utils.inputs import Array, to_array
from ._average import Average
from ._coordinates import STORED_TENSORS, Coordinates
from ._data import Data
from ._fitting.members import Member, Part, Sample
from ._scales import LOG, PLAIN, OutcomeScale, joined

SURROGATE_FORMAT, LOG_FORMAT = 1, 2
FIRST_PICKLE_FORMAT, PICKLE_FORMAT = 1, 3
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
        "version": like.new_tensor({PLAIN: SURROGATE_FORMAT, LOG: LOG_FORMAT}[fitted.scale]).long(),
        "searched": like.new_tensor(fitted.searched).long(),
        "categories": like.new_tensor(coordinates.categories).long(),
        **{f"coordinates.{name}": value.clone() for name, value in coordinates.tensors().items()},
    }
    for j, average in enumerate(fitted.averages):
        sample, names = average.sample, [family.name for family in average.sample.families]
        scaling = [sample.shift, sample.unit, average.noise, _noise_kind(sample), average.freedom]
        parts = [
            np.r_[names.index(p.member.family.name), p.weight, mix, p.scale, p.member.parameters]
            for p, mix in zip(average.parts, average.mix.tolist(), strict=True)
        ]
        state[f"outputs.{j}.scaling"] = like.new_tensor(scaling)
        state[f"outputs.{j}.parts"] = like.new_tensor(_table(parts))
        state[f"outputs.{j}.optima"] = like.new_tensor(_table(average.optima))
    return state


def load(
    state: Mapping[str, Tensor],
    description: Description,
    data: Data,
    names: list[str],
    failed: Tensor | None = None,
) -> Fitted:
    """Return the stored GPs, given these data."""
    check_format(version := int(state["version"]), SURROGATE_FORMAT, LOG_FORMAT)
    own = {name: state[f"coordinates.{name}"].detach() for name in STORED_TENSORS}
    outputs = [key for key in state if re.fullmatch(r"outputs\.\d+\.parts", key)]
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
    Z, members, averages = coordinates.encode(data.X), dict[object, Member](), []
    for j in range(len(names)):
        shift, unit, noise, kind, freedom = state[f"outputs.{j}.scaling"].tolist()
        sample, parts = Sample(coordinates, data, Z, j, (shift, unit)), []
        if kind != _noise_kind(sample):
            raise ValueError(
                f"The state is of a model with {_NOISES[int(kind)]}, but this one has "
                f"{_NOISES[_noise_kind(sample)]}. Fit it with the same `noisy` and `Yvar`."
            )
        for row in (table := to_array(state[f"outputs.{j}.parts"]).copy()):
            family = sample.families[int(row[0])]
            parameters = row[4 : 4 + len(family.centre)]
            alone = sample.Z is not Z or sample.variances is not None
            if (key := (family.name, parameters.tobytes(), j if alone else None)) not in members:
                members[key] = Member(family, parameters, sample)
            parts.append(Part(members[key], sample.y, float(row[1]), scale=float(row[3])))
        rows = zip(sample.families, to_array(state[f"outputs.{j}.optima"]).copy(), strict=False)
        optima = [row[: len(family.centre)] for family, row in rows]
        averages.append(Average(sample, parts, optima, noise, Z.new_tensor(table[:, 2]), freedom))
    scales = (LOG if version == LOG_FORMAT else PLAIN,) * len(names)
    return Fitted(coordinates, data, averages, names, int(state["searched"]), scales, failed)


def check_format(version: int, *known: int) -> None:
    if version not in known:
        raise ValueError(
            f"This is no state of a Surrogate of version {' or '.join(map(str, known))}, but "
            f"has version {version}. If a newer botorch_spacefill saved it, upgrade."
        )


def _noise_kind(sample: Sample) -> int:
    return sample.is_noisy + (sample.variances is not None)


def _table(rows: Sequence[Array]) -> Array:
    width = max(map(len, rows), default=0)
    return np.array([np.pad(row, (0, width - len(row))) for row in rows]).reshape(len(rows), width)
