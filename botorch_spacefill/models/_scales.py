"""The scales on which a surrogate can model an outcome.

A scale is a monotone map ``z = g(y)`` of a raw outcome y. The GPs are fitted to z, so z has a
normal posterior, and y has its image under the inverse of g.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from botorch.exceptions import InputDataError
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.transforms.utils import norm_to_lognorm_mean, norm_to_lognorm_variance
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

_REACH, _NODES = 10.0, 201  # Of the rule for a normal distribution, in standard deviations.


@dataclass(frozen=True)
class OutcomeScale:
    """A subclass gives a `name`, `forward`, `inverse` and `slope`, which act on each element.

    A scale with parameters is a frozen dataclass whose fields are floats. The other methods hold
    for any monotone map, and a subclass may replace them by closed forms.

    Attributes:
        name: What is printed and stored.
        is_affine: Whether the GPs' own moments are the outcome's. Only the plain scale is affine,
            since the values on every scale are shifted and rescaled before they are fitted.
    """

    name: ClassVar[str]
    is_affine: ClassVar[bool] = False

    def forward(self, y: Tensor) -> Tensor:
        """Return g(y). It is NaN or infinite where the scale cannot hold y."""
        raise NotImplementedError

    def inverse(self, z: Tensor) -> Tensor:
        """Return the raw value for z. Every real z needs one, since z is normal."""
        raise NotImplementedError

    def slope(self, y: Tensor) -> Tensor:
        """Return g'(y)."""
        raise NotImplementedError

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """Return the variance on this scale of raw noise at y, to first order: ``g'(y)^2 v``."""
        return (variance * self.slope(y).square()).nan_to_num(0)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the mean of y, given the mean and the variance of a normal z."""
        values, weights = self._at_nodes(mean, variance)
        return torch.tensordot(weights, values, 1).to(mean)

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        """Return the variance of y, given the mean and the variance of a normal z."""
        values, weights = self._at_nodes(mean, variance)
        deviations = values - torch.tensordot(weights, values, 1)
        return torch.tensordot(weights, deviations.square(), 1).to(mean)

    def _at_nodes(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the raw values at the trapezoidal rule's nodes, and the rule's weights.

        The rule is exact to rounding if the inverse is smooth over a standard deviation, and errs
        by about 0.1% of the outcome's deviation at a kink. It does not reach the mass of an inverse
        that grows by more than e^2 over each standard deviation; such a scale needs closed forms.
        """
        nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=torch.float64, device=mean.device)
        z = mean + variance.sqrt() * nodes.reshape(-1, *[1] * mean.ndim)
        return self.inverse(z), (-nodes.square() / 2).softmax(0)

    def posterior(self, normal: Posterior) -> Posterior:
        """Return the posterior of y, given that of z."""
        if self.is_affine:
            return normal
        return TransformedPosterior(normal, self.inverse, self.mean, self.variance)

    @property
    def noun(self) -> str:
        """The word for g(y) in a message."""
        return self.name

    def label(self, output: str) -> str:
        """Return the printed name of an output on this scale."""
        return output if self.is_affine else f"{self.name} of {output}"

    def refusal(self, output: int, found: str) -> str:
        """Return the message for a value that this scale cannot hold."""
        return f"The {self.noun} of each value must be finite, but {found}. Choose another scale."

    def check(self, X: Tensor, Y: Tensor) -> None:
        """Refuse `... x n x m` values that this scale cannot hold. A missing one may stay."""
        if len(places := (Y.isfinite() & ~self.forward(Y).isfinite()).nonzero()):
            *_, row, output = place = places[0].tolist()
            point = X.expand(*Y.shape[:-1], -1)[tuple(place[:-1])].tolist()
            where = f"row {row} of output {output}" if Y.shape[-1] > 1 else f"row {row}"
            found = f"{where} is {Y[tuple(place)]:g}, at {point}"
            raise InputDataError(self.refusal(output, found))


class Plain(OutcomeScale):
    """The outcome itself."""

    name, is_affine = "plain", True

    def forward(self, y: Tensor) -> Tensor:
        return y

    def inverse(self, z: Tensor) -> Tensor:
        return z

    def slope(self, y: Tensor) -> Tensor:
        return torch.ones_like(y)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return mean

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return variance


class Logarithm(OutcomeScale):
    """The natural logarithm of a positive outcome, whose posterior is then log-normal."""

    name, noun = "log", "logarithm"
    # With these public functions, a pickled posterior names nothing that is private.
    forward: Any = staticmethod(torch.log)
    inverse: Any = staticmethod(torch.exp)
    slope: Any = staticmethod(torch.reciprocal)
    mean: Any = staticmethod(norm_to_lognorm_mean)
    variance: Any = staticmethod(norm_to_lognorm_variance)

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        """The noise is log-normal, and keeps its variance relative to each value."""
        return (variance / y / y).nan_to_num(0).log1p()

    def refusal(self, output: int, found: str) -> str:
        return (
            f"log_outcome=True needs positive values, but {found}. Leave log_outcome out, or add a "
            "constant."
        )


PLAIN, LOG = Plain(), Logarithm()
# The scales that can be stored, by name.
SCALES: dict[str, type[OutcomeScale]] = {kind.name: kind for kind in (Plain, Logarithm)}


def joined(scales: Sequence[OutcomeScale]) -> OutcomeScale:
    """Return one scale for `... x m` values, given the scale of each of the m outputs."""
    return scales[0] if len(set(scales)) == 1 else _ByOutput(tuple(scales))


@dataclass(frozen=True)
class _ByOutput(OutcomeScale):
    """Applies each output's own scale to its column."""

    scales: tuple[OutcomeScale, ...]

    def _each(self, method: str, *tensors: Tensor) -> Tensor:
        columns: Any = zip(self.scales, *(each.unbind(-1) for each in tensors), strict=True)
        return torch.stack([getattr(scale, method)(*own) for scale, *own in columns], -1)

    def forward(self, y: Tensor) -> Tensor:
        return self._each("forward", y)

    def inverse(self, z: Tensor) -> Tensor:
        return self._each("inverse", z)

    def slope(self, y: Tensor) -> Tensor:
        return self._each("slope", y)

    def noise(self, y: Tensor, variance: Tensor) -> Tensor:
        return self._each("noise", y, variance)

    def mean(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self._each("mean", mean, variance)

    def variance(self, mean: Tensor, variance: Tensor) -> Tensor:
        return self._each("variance", mean, variance)

    @property
    def noun(self) -> str:
        return " or ".join(dict.fromkeys(s.noun for s in self.scales if not s.is_affine))

    def refusal(self, output: int, found: str) -> str:
        return self.scales[output].refusal(output, found)


class ScaleTransform(OutcomeTransform):
    """Maps `... x n x m` raw values to a scale, and their noise to first order, as `Log` does."""

    def __init__(self, scale: OutcomeScale) -> None:
        super().__init__()
        self.scale = scale

    def forward(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        return self.scale.forward(Y), None if Yvar is None else Yvar * self.scale.slope(Y) ** 2

    def untransform(
        self, Y: Tensor, Yvar: Tensor | None = None, X: Tensor | None = None
    ) -> tuple[Tensor, Tensor | None]:
        raw = self.scale.inverse(Y)
        return raw, None if Yvar is None else Yvar / self.scale.slope(raw) ** 2

    def untransform_posterior(self, posterior: Posterior, X: Tensor | None = None) -> Posterior:
        return self.scale.posterior(posterior)
