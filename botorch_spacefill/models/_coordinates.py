"""The coordinates in which a surrogate sees its inputs, and their distributions there."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from botorch.models.transforms.input import ChainedInputTransform, InputTransform, Log10, Normalize
from torch import Tensor

from .._tables.cells import some
from .._tables.description import Description
from .._tables.encoding import absence_on_log_scale
from .._utils.rounding import precision, snap
from ..measures import Measure
from ..measures._support import FRUGAL_SIZE, SAMPLE_SEED

NODES = 32  # For each column, on which the ANOVA factors are centred.
_SAMPLE = 2048  # It gives the quantiles of dependent inputs.
_PLACES, _MASSES = np.polynomial.legendre.leggauss(NODES)
# The probabilities of a far tail, of the bulk's ends and of the quartiles, and then of the nodes.
_FAR, _NEAR = 1.5e-4, 0.01
_LEVELS = [_FAR, _NEAR, 0.25, 0.5, 0.75, 1 - _NEAR, 1 - _FAR, *(1 + _PLACES) / 2]
# The length of a tail is its far quantile's reach over its near one's: 1.55 for a normal tail and
# 2.1 for an exponential one. Student's t becomes heavy at 6 degrees of freedom, just before a
# polynomial of degree 5 loses its mean.
_LONG_TAIL, _HEAVY_TAIL = 1.75, 2.4
_STRAIGHT = 1e-9  # Log quantiles that are this close to a line in the normal scores are normal.
# A logarithm may be learnt where the least value exceeds this share of the median. Its floor is
# this share of the least value.
_WELL_ABOVE, _FLOOR = 0.01, 1 / 16
_RARE_SHARE, _FEW_ROWS = 0.25, 20  # A label is rare with this share of another's rows, if so few.
STORED_TENSORS = "logs", "floors", "bounds", "quantiles", "tails"


class FlooredLog10(Log10):
    """The logarithm of values that are first raised to a floor, so that zero has a place."""

    floors: Tensor

    def __init__(self, indices: list[int], floors: Tensor) -> None:
        super().__init__(indices)
        self.register_buffer("floors", floors.clone())

    def _transform(self, X: Tensor) -> Tensor:
        return super()._transform(X.maximum(self.floors.to(X)))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Takes logarithms where they suit, then maps the bulk of each column to [0, 1].

    It keeps nothing of the measure but these tensors, so it can be stored whatever that is.

    Attributes:
        logs: Which of the d columns are taken in logarithms: those on a log scale, those that are
            log-normal, and any that a fit has chosen.
        floors: The value that stands for absence in an optional one of those, or for all lower
            values in a chosen one; otherwise -inf.
        bounds: The `2 x d` values that go to 0 and 1, after any logarithm.
        quantiles: The `d x 32` nodes of Gauss's rule in each column's quantiles, so mapped.
        tails: The length of each column's longer infinite tail, or zero.
        seen: The raw points of a finished fit. Once they are given, `encode` takes no category that
            is neither among them nor in the description.
    """

    description: Description
    logs: Tensor
    floors: Tensor
    bounds: Tensor
    quantiles: Tensor
    tails: Tensor
    seen: Tensor | None = None

    @classmethod
    @torch.no_grad()
    def of(
        cls,
        measure: Measure,
        plain: Collection[int] = (),
        sample: Callable[[], Tensor] | None = None,
    ) -> "Coordinates":
        """`plain` columns get no logarithm. `sample` may give points that are at hand anyway."""
        description, box = measure._description, measure._box().detach()
        values = _quantiles(measure._simplify(), sample)
        logs = _is_log_normal(values) & box[1].isinf()
        logs[[j for j, column in enumerate(description.columns) if column.log]] = True
        logs[list(plain)] = False
        floors = torch.full_like(box[0], -torch.inf)
        for j in (j for j, column in enumerate(description.columns) if column.optional and logs[j]):
            least = values[:, j].where(values[:, j] > 0, box[1, j]).min()
            floors[j] = absence_on_log_scale(least, box[1, j])
        values = _logarithms(values, logs, floors)

        far_low, low, first, median, third, high, far_high = values[:-NODES]
        far, near = (torch.stack(ends) - median for ends in ([far_low, far_high], [low, high]))
        tails = torch.where(box.isfinite() | (far == 0), 0, (far / near).abs()).amax(0)
        fence = torch.where(third > first, 1.5 * (third - first), torch.inf)  # For heavy tails.
        low, high = low.maximum(first - fence), high.minimum(third + fence)
        high = torch.where(high > low, high, low + low.abs().clamp_min(1))
        nodes = ((values[-NODES:] - low) / (high - low)).T.contiguous()
        return cls(description, logs, floors, torch.stack([low, high]), nodes, tails)

    def admitting(
        self, measure: Measure, X: Tensor, sample: Callable[[], Tensor] | None = None
    ) -> "Coordinates":
        """Return these, or the measure's without the logarithms that these points do not have.

        A log scale that was asked for is never dropped.
        """
        if not (lacking := self.without_logarithm(X)):
            return self
        if stated := [j for j in lacking if self.description[j].log]:
            raise self._not_positive(X, stated[0])
        return self.of(
            measure, [j for j in range(self.dim) if j in lacking or not self.logs[j]], sample
        )

    def with_logarithms(self, X: Tensor) -> "Coordinates | None":
        """Return these with the logarithms of all the inputs that are well above zero, if any are.

        Each gets a floor far below the measure and the points X, so that any point has a place.
        """
        nodes = self.decode(self.quantiles.T)
        least = nodes[0].minimum(X.amin(0))
        is_free = [j in self.ordered and not self.description[j].optional for j in range(self.dim)]
        chosen = (least > _WELL_ABOVE * nodes[NODES // 2]) & (nodes[0] < nodes[-1]) & (least > 0)
        if not (chosen := chosen & ~self.logs & chosen.new_tensor(is_free)).any():
            return None
        return self._relogged(self.logs | chosen, self.floors.where(~chosen, _FLOOR * least))

    @property
    def learnt_logs(self) -> list[int]:
        """The columns that `with_logarithms` chose."""
        floored = self.floors.isfinite().nonzero()[:, 0].tolist()
        return [j for j in floored if not self.description[j].optional]

    def as_stated(self) -> "Coordinates":
        """Undo `with_logarithms`."""
        if not (learnt := self.learnt_logs):
            return self
        logs, floors = self.logs.clone(), self.floors.clone()
        logs[learnt], floors[learnt] = False, -torch.inf
        return self._relogged(logs, floors)

    def _relogged(self, logs: Tensor, floors: Tensor) -> "Coordinates":
        ends = torch.stack([torch.zeros_like(floors), torch.ones_like(floors)])
        values = _logarithms(self.decode(torch.cat([ends, self.quantiles.T])), logs, floors)
        bounds, nodes = values[:2], (values[2:] - values[0]) / (values[1] - values[0])
        kept = logs == self.logs
        bounds, nodes = (
            self.bounds.where(kept, bounds),
            self.quantiles.where(kept[:, None], nodes.T),
        )
        return replace(self, logs=logs, floors=floors, bounds=bounds, quantiles=nodes.contiguous())

    def described(self, description: Description) -> "Coordinates":
        return replace(self, description=description)

    @property
    def dim(self) -> int:
        return len(self.description)

    @cached_property
    def categories(self) -> tuple[int, ...]:
        return tuple(self.description.categorical)

    @cached_property
    def ordered(self) -> tuple[int, ...]:
        return tuple(sorted({*range(self.dim)} - {*self.categories}))

    @cached_property
    def log_columns(self) -> list[int]:
        return self.logs.nonzero()[:, 0].tolist()

    @cached_property
    @torch.inference_mode(False)
    def nodes(self) -> tuple[Tensor, Tensor]:
        """The `columns x 32 x 1` nodes and masses of the ordered columns."""
        nodes = self.quantiles[self.ordered, :]
        return nodes[..., None], nodes.new_tensor(_MASSES / 2).expand_as(nodes)[..., None]

    @property
    def has_light_tails(self) -> bool:
        return bool((self.tails[list(self.ordered)] <= _HEAVY_TAIL).all())

    @property
    def long_tailed_columns(self) -> list[int]:
        """The columns with a tail longer than a normal distribution's."""
        return [column for column in self.ordered if self.tails[column] > _LONG_TAIL]

    def has_rare_label(self, Z: Tensor, columns: Collection[int] = ()) -> Tensor:
        """Return which of n encoded points have a label that is far rarer than another there.

        By default every category counts.
        """
        found = torch.zeros_like(Z[:, 0], dtype=torch.bool)
        for column in columns or self.categories:
            _, labels, counts = Z[:, column].unique(return_inverse=True, return_counts=True)
            found |= (counts[labels] <= _RARE_SHARE * counts.max()) & (counts[labels] < _FEW_ROWS)
        return found

    def check_dimension(self, measure: Measure) -> None:
        if measure.dim != self.dim:
            raise BotorchTensorDimensionError(
                f"The measure has dimension {measure.dim}, but the model has {self.dim} inputs."
            )

    def without_logarithm(self, X: Tensor) -> list[int]:
        """Return the log columns in which some point is not positive, nor absent."""
        return (
            (self.logs & (X.maximum(self.floors) <= 0).flatten(0, -2).any(0))
            .nonzero()[:, 0]
            .tolist()
        )

    def _not_positive(self, X: Tensor, column: int) -> InputDataError:
        values = X[..., column].flatten()
        row = int(values.argmin())
        return InputDataError(
            f"X must be positive in the columns that have a log scale, but column "
            f"{self.description.title(column)} has {values[row].item():g} at position {row}. "
            "Correct it, or if zero means absent, list the column in the space's optional_dims."
        )

    def __call__(self, X: Tensor) -> Tensor:
        """Map `... x d` points to these coordinates. Without a logarithm they are not finite."""
        X = _logarithms(X.double(), self.logs, self.floors) if self.log_columns else X.double()
        return (X - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def encode(self, X: Tensor) -> Tensor:
        """The same, but refusing such points, and unknown categories."""
        if not (Z := self(self._with_known_codes(X))).isfinite().all():
            if columns := self.without_logarithm(X):
                raise self._not_positive(X, columns[0])
            raise InputDataError("X overflows in the model's coordinates. Rescale the inputs.")
        return Z

    @cached_property
    @torch.inference_mode(False)
    def _codes(self) -> dict[int, Tensor]:
        """Each categorical column's codes, in order, and rounded as they are in the data."""
        codes = {}
        for j in self.categories:
            if self.seen is not None and (levels := self.description[j].levels) is not None:
                own = self.seen[:, j].unique()
                codes[j] = torch.cat([own, snap(own.new_tensor(levels), own)]).unique()
        return codes

    def _with_known_codes(self, X: Tensor) -> Tensor:
        """Undo the rounding of categories' codes. To a kernel, any other number is a new label."""
        given = precision(X)
        for j, codes in self._codes.items():
            if torch.isin(values := X[..., j].detach().double(), codes).all():
                continue
            if len(unknown := values[~torch.isin(snapped := snap(values, codes, given), codes)]):
                raise InputDataError(
                    f"Column {self.description.title(j)} of X has the value {unknown[0]:g}, which "
                    f"is none of its categories' codes ({some(codes.tolist(), show='{:g}'.format)})"
                    ". Give labels or those codes. To optimise over categories, use "
                    "optimize_acqf_space or optimize_acqf_mixed: bounds know nothing of them."
                )
            X = X.double().select_scatter(snapped, -1, j)
        return X

    def decode(self, Z: Tensor) -> Tensor:
        """Undo `encode`, though absence comes back as a small dose."""
        X = self.bounds[0] + Z * (self.bounds[1] - self.bounds[0])
        return torch.where(self.logs, 10 ** X.clamp(-300, 300), X)

    def as_transform(self) -> InputTransform:
        """Return the same map for a model of BoTorch's own."""
        steps: dict[str, InputTransform] = {}
        if self.floors.isfinite().any():
            steps["log"] = FlooredLog10(self.log_columns, self.floors)
        elif self.log_columns:
            steps["log"] = Log10(self.log_columns)
        steps["normalize"] = Normalize(self.dim, bounds=self.bounds.clone())
        return ChainedInputTransform(**steps).to(self.bounds.device).eval()

    def tensors(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in STORED_TENSORS}


def _logarithms(X: Tensor, logs: Tensor, floors: Tensor) -> Tensor:
    # The inner choice keeps the other columns' gradients finite.
    return torch.where(logs, torch.where(logs, X.maximum(floors), 1.0).log10(), X)


def _quantiles(simple: Measure, sample: Callable[[], Tensor] | None) -> Tensor:
    """Return each column's quantiles at `_LEVELS`: its own if it has any, or else a sample's."""
    levels = torch.tensor(_LEVELS, dtype=torch.float64, device=simple.device)
    if (untied := simple._untied())._is_columnwise():
        return untied._quantile(levels[:, None].expand(-1, simple.dim).contiguous()).detach()
    if sample is not None:
        points = sample()
    else:
        points = simple._frugal_sample(FRUGAL_SIZE if simple._is_costly() else _SAMPLE, SAMPLE_SEED)
    values = points.detach().double().sort(0).values[(levels * len(points)).long()]
    for column in (block[0] for block in simple._blocks() if len(block) == 1):
        if (line := simple._marginal([column])._simplify())._is_parametric():
            values[:, column] = line._quantile(levels[:, None])[:, 0]
    return values


def _is_log_normal(quantiles: Tensor) -> Tensor:
    scores = torch.special.ndtri(quantiles.new_tensor(_LEVELS))[:, None]
    logs = quantiles.log()
    spread = (logs[4] - logs[3]) / scores[4]
    return ((logs - logs[3] - spread * scores).abs() < _STRAIGHT * spread).all(0)
