"""The reading of a surrogate, whose GPs are ours already and need no check."""

from copy import copy
from typing import Any

import torch
from torch import Tensor

from ...embedding._embedding import DEFAULT_SAMPLES
from ...embedding._formulas.form import Form
from ...measures import Measure
from ...models import Surrogate
from ...models._coordinates import Coordinates
from .image import Image
from .process import variance_or_one
from .push import ColumnMap, Warn, push
from .reading import ModelReading, Output
from .transforms import Change, Source

COARSE_LEVEL, FINE_LEVEL = 5, 7  # Of the rules for a density: some 400 and 1,600 nodes.
_QUICK_LEVEL = 6  # Some 800 nodes err by 1e-4 on the roughest GP, and else by far less.


def encoded(
    coordinates: Coordinates, measure: Measure, size: int, warn: Warn, dims: list[int] | None = None
) -> Measure:
    """Return a measure of the inputs `dims` in a surrogate's coordinates, and in their order."""
    if dims is None:
        coordinates.check_dimension(measure)
    whole = ColumnMap(coordinates, _sources(coordinates), torch.ones_like(coordinates.bounds[:1]))
    part = whole if dims is None else whole.part(dims, sorted(dims))
    return push(measure._simplify(), part, size, warn)


def _sources(coordinates: Coordinates) -> list[Source]:
    changes = (Change.BENT if log else Change.AFFINE for log in coordinates.logs.tolist())
    return [Source(frozenset([j]), change) for j, change in enumerate(changes)]


class SurrogateImage(Image):
    """The image in a surrogate's coordinates.

    A smooth member's prior variance may be 1e12 times its posterior's, so its potentials and its
    energy must agree to the last digit. Under a density they therefore share one fixed rule. A
    rough member gets adaptive quadrature, which resolves its kinks, unless that must be `quick`.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        measure: Measure,
        num_samples: int | None,
        dims: list[int] | None,
        quick: bool,
    ) -> None:
        self.size, self._quick = num_samples or DEFAULT_SAMPLES, quick
        self.columns = sorted(range(measure.dim) if dims is None else dims)
        image = encoded(coordinates, measure, self.size, self._warn, dims)._simplify()
        self.measures = [image]
        self._rule = image._with_fixed_rules(_QUICK_LEVEL if quick else FINE_LEVEL)
        if (listed := image._as_discrete()) is not None:
            self.whiteness = listed.weights.double().square().sum()

    def elements(self, member: Any) -> list[tuple[Form, Any]]:
        is_adaptive = member.family.is_rough and not self._quick
        return [(member.form, self.measures[0] if is_adaptive else self._rule)]


class SurrogateReading(ModelReading):
    """A GP for each output. Their values are on the scale of the outcome that the model fits."""

    def __init__(self, model: Surrogate, measure: Measure | None) -> None:
        self.model, self.coordinates = copy(model), model._fitted.coordinates
        if measure is not None:
            self.coordinates.check_dimension(measure)
        self.dim, self.dtype = self.coordinates.dim, model._anchor.dtype
        self.batch_shape = model.batch_shape
        self.outputs = [
            Output(gp, *gp.sample.y.new_tensor([gp.sample.shift, gp.sample.unit]))
            for gp in model._averages
        ]

    def transform(self, X: Tensor) -> Tensor:
        return self.coordinates.encode(X.to(self.coordinates.bounds.device))

    def sources(self) -> list[Source]:
        return _sources(self.coordinates)

    def image(
        self,
        measure: Measure,
        num_samples: int | None = None,
        dims: list[int] | None = None,
        quick: bool = False,
    ) -> Image:
        return SurrogateImage(self.coordinates, measure, num_samples, dims, quick)

    def usual_noise(self, output: Any) -> Tensor:
        return output.scale.new_tensor([output.gp.noise])

    def outcome_variance(self, output: Any) -> Tensor:
        return variance_or_one(output.gp.sample.y)
