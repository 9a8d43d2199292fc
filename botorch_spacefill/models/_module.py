"""A fit as a torch module: its dtype and device, its `state_dict`, its pickles and its copies."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import torch
from gpytorch.models import GP
from torch import Tensor
from torch.utils._pytree import tree_map_only

from .._storage.models import PICKLE_FORMAT, present_fit, present_pickle
from .._tables.description import Description
from .._utils.dtypes import result_dtype
from ._data import Data, Request, Sources
from ._fitted import Fitted
from ._scales import OutcomeScale
from ._stored import dump, load

_EXTRAPOLATION = 1e4  # A dtype must leave room for deviations this many times the data's own.


class Added(NamedTuple):
    """Observations since the fit, at raw points and on the outputs' scales.

    Their batch shapes broadcast.
    """

    X: Tensor  # batch x k x d
    Y: Tensor  # batch x k x m
    noise: Tensor  # batch x k x m

    def raw(self, scale: OutcomeScale) -> "Added":
        """Return these in raw units."""
        Y = scale.unbounded.inverse(self.Y)
        return Added(self.X, Y, scale.unbounded.raw_noise(Y, self.noise))

    def on(self, scale: OutcomeScale) -> "Added":
        """Return raw ones on a scale."""
        scale.check(self.X, self.Y)
        return Added(self.X, scale.forward(self.Y), scale.noise(self.Y, self.noise))


class FittedModule(GP):
    """Holds a fit and any observations since. The fit is never changed, only replaced whole."""

    _anchor: Tensor  # An empty buffer, by which other code finds the device and the dtype.

    def __init__(self, fitted: Fitted, dtype: torch.dtype, added: Added | None = None) -> None:
        if not isinstance(fitted, Fitted):
            raise TypeError("A Surrogate is made by fit_surrogate(X, Y, measure).")
        super().__init__()
        self._adopt(fitted, dtype, added)
        self.eval()

    def _adopt(self, fitted: Fitted, dtype: torch.dtype, added: Added | None) -> None:
        averages = list(fitted.averages)
        if added is not None:
            Z = fitted.coordinates.encode(added.X)
            columns = zip(averages, added.Y.unbind(-1), added.noise.unbind(-1), strict=True)
            averages = [average.given(Z, y, noise) for average, y, noise in columns]
        self._fitted, self._added, self._averages = fitted, added, averages
        anchor = fitted.data.X.new_empty(0, dtype=self._widened(dtype))
        self.register_buffer("_anchor", anchor, persistent=False)

    def _widened(self, dtype: torch.dtype) -> torch.dtype:
        """Return this dtype if it suits every prediction, and otherwise float64.

        The choice does not depend on the points, since BoTorch's samplers keep their base samples.
        """
        if dtype == torch.float64:
            return dtype
        for average, scale in zip(self._fitted.averages, self._fitted.scales, strict=True):
            shift, unit, y = average.sample.shift, average.sample.unit, average.sample.y
            values = shift + unit * torch.stack(y.aminmax())[:, None]
            deviations = unit * y.new_tensor([average.least_deviation, _EXTRAPOLATION])
            dtype = result_dtype(dtype, values, deviations)
            if not scale.is_affine:
                raw, steps = (
                    scale.unbounded.inverse(values),
                    [unit * average.least_deviation, _EXTRAPOLATION],
                )
                dtype = result_dtype(dtype, raw, y.new_tensor(steps) / scale.slope(raw).abs())
        return dtype

    @property
    def _description(self) -> Description:
        return self._fitted.coordinates.description

    def _save_to_state_dict(
        self, destination: dict[str, Any], prefix: str, keep_vars: bool
    ) -> None:
        destination.update({prefix + key: value for key, value in dump(self._fitted).items()})

    def _load_from_state_dict(
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        local_metadata: Any,
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        keys = (key for key in state_dict if key.startswith(prefix))
        given = present_fit({key.removeprefix(prefix): state_dict[key] for key in keys})
        own = dump(old := self._fitted)
        missing_keys.extend(prefix + key for key in own if key not in given)
        unexpected_keys.extend(prefix + key for key in given if key not in own)
        with torch.inference_mode(False):
            averages = load({**own, **given}, self._description, old.data, old.requests, old.others)
            searched = int({**own, **given}["searched"])
            fitted, added = replace(old, averages=averages, searched=searched), self._added
            if added is not None and fitted.scales != old.scales:
                added = added.raw(old.scale).on(fitted.scale)
        self._adopt(fitted, self._anchor.dtype, added)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, *_: Any, **__: Any
    ) -> Any:
        """Take another surrogate's weights and parameters, and keep this one's data.

        As in torch, `strict` refuses missing and unknown keys. The model is then left as it was.
        """
        before = self._fitted, self._anchor.dtype, self._added
        try:
            return torch.nn.Module.load_state_dict(self, state_dict, strict)
        except RuntimeError:
            self._adopt(*before)
            raise

    def _attributes(self) -> dict[str, Any]:
        """Return whether it is in training mode, and whatever a user has attached."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def __getstate__(self) -> dict[str, Any]:
        return {**self._attributes(), "_stored": self._stored()}

    def _stored(self) -> dict[str, Any]:
        sources: Any = self._fitted.sources
        return {
            "version": PICKLE_FORMAT,
            "fit": dump(self._fitted),
            "description": self._description.dump(),
            "data": self._fitted.data._asdict(),
            "names": self._fitted.names,
            "failed": self._fitted.failed,
            "given": self._fitted.given,
            "sources": sources and (*sources[:3], [each._asdict() for each in sources.data]),
            "requests": [tuple(request) for request in self._fitted.requests],
            "added": self._added and [part.detach() for part in self._added],
            "dtype": self._anchor.dtype,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = dict(state)
        stored = present_pickle(attributes.pop("_stored"))
        with torch.inference_mode(False):
            FittedModule.__init__(self, *_restored(stored))
        self.__dict__.update(attributes)

    def __copy__(self) -> Self:
        twin = type(self)(self._fitted, self._anchor.dtype, self._added)
        twin.__dict__.update(self._attributes())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = self.__copy__()  # The two can share the fit.
        twin.__dict__.update(deepcopy(self._attributes(), memo))
        return twin

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `to`. A dtype applies only to what it reports; the algebra needs float64."""
        anchor = function(self._anchor)
        if (device := anchor.device) != self._anchor.device:
            self._adopt(*_restored(tree_map_only(Tensor, lambda t: t.to(device), self._stored())))
        self._anchor = anchor.to(self._widened(anchor.dtype))
        return self


def _restored(stored: dict[str, Any]) -> tuple[Fitted, torch.dtype, Added | None]:
    data, requests = Data(**stored["data"]), tuple(Request(*each) for each in stored["requests"])
    if (sources := stored["sources"]) is not None:
        sources = Sources(*sources[:3], [Data(**each) for each in sources[3]])  # type: ignore[call-arg]
    description = Description.load(stored["description"])
    averages = load(stored["fit"], description, data, requests, sources.data if sources else ())
    facts = stored["names"], int(stored["fit"]["searched"]), requests
    fitted = Fitted(data, averages, *facts, stored["failed"], stored["given"], sources)
    return fitted, stored["dtype"], stored["added"] and Added(*stored["added"])
