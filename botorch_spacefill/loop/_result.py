"""What a run of Bayesian quadrature returns."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from botorch.models import SingleTaskGP
from scipy.special import stdtrit
from torch import Tensor


class History(NamedTuple):
    """The estimate after each batch, from the end of the initial design onward."""

    n: Tensor
    mean: Tensor
    variance: Tensor

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return the lower and upper ends of each step's credible interval."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, but is {level}.")
        freedom = (self.n - 1).clamp_min(1).double().cpu().numpy()
        quantile = torch.from_numpy(stdtrit(freedom, (1 + level) / 2)).to(self.mean)
        half_width = quantile * self.variance.sqrt()
        return self.mean - half_width, self.mean + half_width


@dataclass(frozen=True)
class QuadratureResult:
    """An estimate of the average of a function under a measure.

    Attributes:
        mean: The estimate, a scalar.
        variance: Its expected squared error, which allows for the fitted lengthscales and kernel.
        X: The `n x d` points evaluated.
        Y: Their `n` values.
        model: The fitted GP, in float64.
        history: `n`, `mean` and `variance` after each batch, with an `interval` method.
    """

    mean: Tensor
    variance: Tensor
    X: Tensor = field(repr=False)
    Y: Tensor = field(repr=False)
    model: SingleTaskGP = field(repr=False)
    history: History = field(repr=False)

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Return ``mean -+ t sqrt(variance)``, with t from Student's law on n - 1 degrees."""
        lower, upper = self.history.interval(level)
        return lower[-1], upper[-1]
