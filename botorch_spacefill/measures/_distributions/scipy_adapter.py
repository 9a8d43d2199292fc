"""SciPy's distributions, classic or new, in the form of torch's. Their parameters are constants."""

import copyreg
import io
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.distributions import Distribution, constraints

from ..._utils.inputs import Array, to_array

_STEP = 1e-5  # Of a central difference, whose two errors are then both near 1e-11.


def _method(variable: Any, classic: str, new: str) -> Any:
    return getattr(variable, classic if hasattr(variable, "rvs") else new)


def draw(variable: Any, n: int, rng: np.random.Generator) -> Array:
    if hasattr(variable, "rvs"):
        return np.asarray(variable.rvs(size=n, random_state=rng), dtype=float)
    return np.asarray(variable.sample((n,), rng=rng), dtype=float)


class _Pickler(pickle.Pickler):
    """A plain copy or pickle of `stats.Normal(mu=1)` comes back as the standard normal.

    That is because its `__new__`, called without arguments, picks another class. This avoids it.
    """

    def reducer_override(self, value: Any) -> Any:
        if type(value).__module__.startswith("scipy.stats") and type(value).__name__ == "Normal":
            return copyreg._reconstructor, (type(value), object, None), vars(value)  # type: ignore[attr-defined]
        return NotImplemented


class ScipyPoints(Distribution):
    """Any variable that can be sampled. Copies share the variable, which is never changed."""

    arg_constraints = {}  # noqa: RUF012
    device = torch.device("cpu")  # Of its results. The measure that holds it sets this on a copy.

    def __init__(self, variable: Any, shape: Sequence[int] = ()) -> None:
        super().__init__(event_shape=torch.Size(shape), validate_args=False)
        self.variable = variable

    def __copy__(self) -> "ScipyPoints":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "ScipyPoints":
        return self.__copy__()

    def __getstate__(self) -> dict[str, Any]:
        _Pickler(buffer := io.BytesIO()).dump(self.variable)
        return {**vars(self), "variable": buffer.getvalue()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, variable=pickle.loads(state["variable"]))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        rng = np.random.default_rng(int(torch.randint(2**62, ())))
        points = draw(self.variable, torch.Size(sample_shape).numel(), rng)
        return torch.from_numpy(points).to(self.device).reshape((*sample_shape, *self.event_shape))


class ScipyScalar(ScipyPoints):
    """A scalar variable with a density, which is smooth between its `kinks`.

    Unless it is `invertible`, SciPy would solve an equation for each quantile and each draw.
    """

    def __init__(self, variable: Any, kinks: Sequence[float], invertible: bool = True) -> None:
        super().__init__(variable)
        self.invertible = invertible
        lower, upper = variable.support()
        self.ends = float(lower), float(upper)
        self.kinks = tuple(sorted({float(x) for x in kinks if self.ends[0] < x < self.ends[1]}))
        self.quartiles = _method(variable, "ppf", "icdf")(np.array([0.25, 0.5, 0.75])).tolist()

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(*self.ends)

    @property
    def mean(self) -> Tensor:
        return torch.tensor(float(self.variable.mean()), dtype=torch.float64, device=self.device)

    @property
    def variance(self) -> Tensor:
        return torch.tensor(
            float(_method(self.variable, "var", "variance")()),
            dtype=torch.float64,
            device=self.device,
        )

    def icdf(self, value: Tensor) -> Tensor:
        return value.new_tensor(_method(self.variable, "ppf", "icdf")(to_array(value)))

    def log_prob(self, value: Tensor) -> Tensor:
        return _LogDensity.apply(value, self)

    def log_density(self, z: Array) -> Array:
        with np.errstate(all="ignore"):  # Quadrature goes far into the tails.
            return np.asarray(self.variable.logpdf(z))

    def slope(self, z: Array) -> Array:
        """Return the log density's, by a central difference that crosses no end and no kink."""
        breaks = np.array([self.ends[0], *self.kinks, self.ends[1]])
        above = np.searchsorted(breaks, z).clip(1, len(breaks) - 1)
        room = np.minimum(z - breaks[above - 1], breaks[above] - z)
        step = _STEP * np.minimum(room, self.quartiles[2] - self.quartiles[0])
        low, high = z - step, z + step
        with np.errstate(all="ignore"):
            slopes = (self.log_density(high) - self.log_density(low)) / (high - low)
        return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


class _LogDensity(torch.autograd.Function):
    """The nodes of a rule move with the points, so gradients pass through the density."""

    @staticmethod
    def forward(context: Any, value: Tensor, distribution: ScipyScalar) -> Tensor:
        context.save_for_backward(value)
        context.distribution = distribution
        return value.new_tensor(distribution.log_density(to_array(value)))

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (value,) = context.saved_tensors
        return gradient * value.new_tensor(context.distribution.slope(to_array(value))), None
