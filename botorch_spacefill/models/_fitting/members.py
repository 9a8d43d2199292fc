"""The values of one output, and the GPs that are fitted to them."""

import math
from collections.abc import Callable
from functools import cached_property, reduce
from operator import mul
from typing import Any

import torch
from torch import Tensor

from ..._utils.inputs import Array
from .._coordinates import Coordinates
from .._data import Data
from .families import UNKNOWN_NOISE, Family, Prior, families, known_noise
from .search import Noise, Optimum, noise_of, system_of
from .solution import Solution, System

_NOISE_SHARES = 1e-12, 1.0  # The range in which known noise centres the prior of its ratio.


class Sample:
    """One output's values, as ``shift + unit * y`` at the encoded points Z.

    Args:
        scaling: The shift and the unit. By default they bring y to [-1, 1].

    Attributes:
        variances: Those of the noise in y, if they are known and not all zero.
        is_informative: Whether the values or their noise give the GPs a scale.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        data: Data,
        Z: Tensor,
        output: int,
        scaling: tuple[float, float] | None = None,
    ) -> None:
        seen = ~data.Y[:, output].isnan()
        values = data.Y[seen, output]
        known = None if data.Yvar is None else data.Yvar[seen, output]
        # Outputs that lack no row hold the same tensor, which shows that they can share GPs.
        self.coordinates, self.Z = coordinates, Z if seen.all() else Z[seen]
        self.is_noisy = data.noisy if known is None else bool(known.any())
        low, high = values.min().item(), values.max().item()
        spread = high / 2 - low / 2 or (0.0 if known is None else math.sqrt(known.mean()))
        self.is_informative = spread > 0
        middle = low / 2 + high / 2 if self.is_informative else low
        self.shift, self.unit = scaling or (middle, spread or abs(high) or 1.0)
        self.y = (values - self.shift) / self.unit
        self.variances = None if known is None or not self.is_noisy else known / self.unit**2

    @cached_property
    def deviation(self) -> float:
        """The standard deviation of y, or 1 if its values are all equal."""
        return float(self.y.std(correction=0)) or 1.0

    @cached_property
    def noise_prior(self) -> Prior | None:
        if self.variances is None:
            return UNKNOWN_NOISE if self.is_noisy else None
        share = self.variances.mean() / self.y.var(correction=0)
        return known_noise(float(share.clamp(*_NOISE_SHARES)))

    @cached_property
    def families(self) -> list[Family]:
        return families(self.coordinates, self.noise_prior)


class Member:
    """A family's GP with chosen parameters, at a sample's points. Outputs may share one."""

    def __init__(self, family: Family, parameters: Array, sample: Sample) -> None:
        self.family, self.parameters = family, parameters
        self.Z, self._variances = sample.Z, sample.variances
        self.form = family.form(parameters)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached closures, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_against"}

    @cached_property
    @torch.inference_mode(False)  # A first use may be in that mode, and a later one need gradients.
    def _factorised(self) -> tuple[Noise, System]:
        gram = self.form.gram(self.Z, self.Z)
        noise = noise_of(self.family, self.parameters, gram, self._variances)
        return noise, system_of(gram, noise)

    @cached_property
    @torch.inference_mode(False)
    def _against(self) -> list[Callable[[Tensor], tuple[Tensor, Tensor]]]:
        atoms: Any = self.form.terms[0].atoms
        return [atom.against(self.Z) for atom in atoms]

    def with_data(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the kernel between `... x d` points and the n of the data, and at each itself."""
        parts = zip(*(evaluate(Z.flatten(0, -2)) for evaluate in self._against), strict=True)
        gram, diagonal = (reduce(mul, each).unflatten(0, Z.shape[:-1]) for each in parts)
        return gram, diagonal

    @property
    def noise(self) -> Noise:
        return self._factorised[0]

    @property
    def system(self) -> System:
        return self._factorised[1]


class Part:
    """A member given the values y, with its weight in their average.

    Args:
        optimum: That of its family, if it has just been fitted.
        scale: The factor of its covariances, if that is not to be estimated.
    """

    def __init__(
        self,
        member: Member,
        y: Tensor,
        weight: float,
        optimum: Optimum | None = None,
        scale: float | None = None,
    ) -> None:
        self.member, self._y, self.weight, self.optimum = member, y, weight, optimum
        self._scale = scale

    @cached_property
    @torch.inference_mode(False)
    def solution(self) -> Solution:
        solution = Solution(self.member.system, self._y, self.member.noise.scale)
        _ = solution.coefficients
        return solution

    @property
    def freedom(self) -> float:
        return 0.0 if self.optimum is None else self.optimum.freedom

    @cached_property
    def scale(self) -> float:
        """The likeliest scale, widened twice.

        It rises to what the leave-one-out errors show, if they are larger than predicted. It rises
        again for the degrees of freedom that the fit used up.
        """
        if self._scale is not None:
            return self._scale
        degrees, surprise = len(self._y) - 1, float(self.solution.surprises().mean())
        return (
            self.solution.scale
            * max(surprise, 1)
            * max(degrees / max(degrees - self.freedom, 2), 1)
        )
