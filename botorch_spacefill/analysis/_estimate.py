"""An answer with its interval."""

from collections.abc import Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import torch
from scipy.special import ndtri, stdtrit
from torch import Tensor

from .._storage import check_version
from .._storage.analyses import ESTIMATE_FORMAT, stated_value
from .._utils.dtypes import result_dtype
from .._utils.inputs import as_number
from ..measures._base import REPLICATES as REPLICATES
from ..measures._replicates import Replicated
from ..quadrature._digits import digits_for, last_place

_USUAL = 0.975  # The upper end of the interval to which the draws are matched.
_SHOWN_ROWS = 64


class StandardErrors(NamedTuple):
    """The standard errors of a value, downward and upward."""

    below: Tensor
    above: Tensor

    @classmethod
    def of(
        cls, changes: Tensor, replicates: Tensor | None = None, value: Tensor | None = None
    ) -> "StandardErrors":
        """Combine the model's uncertainty with the sampling error.

        `changes` are a statistic of s draws, less that of the posterior mean. Draws are rougher
        than the truth, and the mean is smoother. So each side covers the draws' central 95%, and
        also their own spread around the mean's statistic. `replicates` hold that statistic on
        independent samples. Both run along the first dimension. A `value` that is not the
        replicates' own mean adds its gap from that.
        """
        ordered, cut = changes.sort(0).values, round((1 - _USUAL) * (len(changes) - 1))
        spread, error = changes.std(0), changes.new_zeros(())
        if replicates is not None and len(replicates) > 1:
            error = Replicated.of(replicates, value).variance.sqrt()
        ends = -ordered[cut], ordered[-1 - cut]
        return cls(*((end / ndtri(_USUAL)).maximum(spread).hypot(error) for end in ends))

    def at_least(self, half_width: Tensor | float, trailing: int) -> "StandardErrors":
        """Widen the 95% interval to this, which lacks the last `trailing` dimensions."""
        least = torch.as_tensor(half_width).to(self.below)[(..., *[None] * trailing)]
        return StandardErrors(*(side.maximum(least / ndtri(_USUAL)) for side in self))

    def around(self, value: Tensor, level: float, freedom: float | Tensor) -> tuple[Tensor, Tensor]:
        """Return ``value - t below`` and ``value + t above``, for Student's quantile t."""
        level = as_number(level, "level", below=1, must="lie between 0 and 1")
        degrees = torch.as_tensor(freedom, dtype=torch.float64).cpu().numpy()
        t = torch.as_tensor(stdtrit(degrees, (1 + level) / 2), device=value.device)
        below, above = (side.maximum(last_place(value)) for side in self)
        return value - t * below, value + t * above


class Estimate:
    """A value, with an interval that covers the model's uncertainty and any sampling error.

    :func:`shapley_effects` and the methods of :func:`propagate`'s result return one. With standard
    errors a and b that come from posterior draws and replicated samples, and Student's t::

        interval = (value - t a, value + t b)

    It is cut to the values that are possible. It has the model's dtype, or float64 if that would
    round it by more than its error. It prints as a table, and has no gradients. Its constructor is
    private.

    Example:
        >>> from botorch_spacefill import draw_design, fit_surrogate, propagate
        >>> X = draw_design([[0.0], [1.0]], 12, seed=0)
        >>> model = fit_surrogate(X, X.exp(), [[0.0], [1.0]], noisy=False)
        >>> lower, upper = propagate(model, [[0.0], [1.0]]).mean().interval(0.99)
        >>> bool(1.71 < lower < 1.718282 < upper < 1.72)  # e - 1
        True
    """

    _stated: Tensor | None = None  # The value of a stored one, if that is not its centre.

    def __init__(
        self,
        value: Tensor,
        errors: StandardErrors,
        *,
        freedom: float | Tensor,
        dtype: torch.dtype,
        limits: tuple[Any, Any] = (-torch.inf, torch.inf),
        sides: Tensor | None = None,
        labels: Sequence[Sequence[str]] = (),
        approximate: bool = True,
        notes: Sequence[str] = (),
    ) -> None:
        # A side of 1 or -1 marks a value that only an upper or a lower bound is known for.
        self._sides = torch.zeros_like(value) if sides is None else sides
        self._centre, self._errors, self._freedom, self._limits = value, errors, freedom, limits
        self._labels = [tuple(each) for each in labels]  # Of the last dimensions.
        self._dtype = result_dtype(dtype, value, errors.below.minimum(errors.above))
        self._approximate, self._notes = approximate, tuple(notes)

    @property
    def value(self) -> Tensor:
        """The estimate."""
        return (self._centre if self._stated is None else self._stated).to(self._dtype)

    @property
    def is_bound(self) -> Tensor:
        """Which values are probabilities too near 0 or 1 to resolve. Go by their intervals."""
        return self._sides != 0

    @property
    def approximate(self) -> bool:
        """Whether the value has a sampling error, which the interval then includes."""
        return self._approximate

    @property
    def names(self) -> tuple[str, ...]:
        """What the last dimension runs over: the inputs of Shapley effects, or else the outputs."""
        return self._labels[-1]

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends, each shaped like `value`."""
        lower, upper = self._errors.around(self._centre, level, self._freedom)
        least, most = self._limits
        lower = torch.where(self._sides > 0, least, lower.clamp(least, most))
        upper = torch.where(self._sides < 0, most, upper.clamp(least, most))
        return lower.to(self._dtype), upper.to(self._dtype)

    def _is_within(self, tolerance: float) -> bool:
        """Whether both ends of every 95% interval lie this close to their value."""
        lower, upper = self._errors.around(torch.zeros_like(self._centre), 0.95, self._freedom)
        return bool((upper.maximum(-lower) <= tolerance).all())

    def _cells(self, place: tuple[int, ...]) -> list[str]:
        """Return one value and its interval as text, to the digits that the interval supports."""
        value, lower, upper = (float(each[place]) for each in (self.value, *self.interval()))
        is_share = len(self._labels) > 1
        style = ".3f" if is_share else f".{digits_for(max(abs(lower), abs(upper)), upper - lower)}g"
        sign, value = {1: ("< ", upper), -1: ("> ", lower), 0: ("", value)}[int(self._sides[place])]
        return [f"{sign}{value:{style}}", f"[{lower:{style}}, {upper:{style}}]"]

    def __repr__(self) -> str:
        shape, rows = self._centre.shape, [["", "value", "95% interval"]]
        leading = len(shape) - len(self._labels)
        for place in islice(product(*map(range, shape)), _SHOWN_ROWS):
            words = [str(list(place[:leading]))] if leading else []
            pairs = zip(self._labels, place[leading:], strict=True)
            words += [names[k % len(names)] for names, k in pairs if len(names) > 1]
            rows.append([", ".join(words), *self._cells(place)])
        lines = columns_of(rows)
        if shape.numel() > _SHOWN_ROWS:
            lines.append(f"({shape.numel() - _SHOWN_ROWS} more rows)")
        return "\n".join([*lines, *self._notes])

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "version": ESTIMATE_FORMAT}
        state["_reach"] = tuple(state.pop("_errors"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(checked_state(state, 1, ESTIMATE_FORMAT))
        self._errors = StandardErrors(*vars(self).pop("_reach"))
        self._stated = stated_value(self, state)


def checked_state(state: dict[str, Any], *known: int) -> dict[str, Any]:
    check_version("an analysis", state["version"], *known)
    return {name: value for name, value in state.items() if name != "version"}


def columns_of(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table: its first column flush left, and the others flush right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = []
    for name, *cells in rows:
        label = [name.ljust(first)] if first else []
        lines.append("  ".join([*label, *map(str.rjust, cells, widths)]).rstrip())
    return lines
