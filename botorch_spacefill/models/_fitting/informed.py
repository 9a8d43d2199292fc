"""Families whose GPs add multiples of other sources' GPs to a kernel of their own."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import Array
from ...embedding._formulas.form import Form
from .._transfer import SourceGP
from .families import UNKNOWN_NOISE, Distances, Family, Prior, by_name, signal_of, signal_slopes
from .search import Trial

SUFFIX, SAME_UNITS = " + sources", " in the same units"
# Of the target's own part. Further families gained nothing on pairs of random functions.
_OWN_KERNELS = "RBF, near isotropic", "ANOVA Matern 5/2", "ANOVA RBF", "ANOVA polynomial"
# A target is often a simulation, and has too few runs to overrule the usual prior of the noise.
_NOISE = Prior([-6.0], 5.0, bounds=(-32.0, 8.0))
# The prior of the log of what the sources explain over the rest. Its centre is a correlation of
# 0.94.
_LIKENESS, _LIKENESS_DEVIATION = 2.0, 2.5
_OTHER_UNITS = 100.0  # Values whose spreads differ by this factor are not in the same units.


class Informed(Family):
    """The prior of `models._transfer` with ``u = v``, on top of a family's `own` kernel.

    The block "sources" has the logarithm of the variance that each source explains, over the
    signal of that kernel. So neither the units nor the sign of a source matter.

    Args:
        slopes: The prior mean of each source's factor, in the samples' units. By default it is 0.
    """

    def __init__(self, own: Family, count: int, slopes: Tensor | None = None) -> None:
        self._own, self.slopes, self._count = own, slopes, count
        self.name = own.name + (SUFFIX if slopes is None else SUFFIX + SAME_UNITS)
        self.is_stiff, self.is_rough = own.is_stiff, own.is_rough
        centre = [_LIKENESS - math.log(count)] * count
        shares = Prior(centre, own=_LIKENESS_DEVIATION, shared=_LIKENESS_DEVIATION)
        noise = own.priors["noise"] if own.is_noisy else None
        noise = _NOISE if noise is UNKNOWN_NOISE else noise
        super().__init__(own.coordinates, {"sources": shares, **own.priors}, noise)

    @property
    def own(self) -> Family:
        return self._own

    @property
    def label(self) -> str:
        return self.own.label + SUFFIX

    def starts(self, n: int) -> list[Array]:
        return [np.r_[self.centre[: self._count], each] for each in self.own.starts(n)]

    def admits(self, parameters: Array) -> bool:
        return self.own.admits(parameters[self._count :])

    def form(self, parameters: Array | Tensor) -> Form:
        return self.own.form(parameters[self._count :])

    def trend(self, geometry: Distances) -> Tensor | float:
        if self.slopes is None:
            return 0.0
        return self.slopes @ torch.stack([source.mean for source in geometry.sources])

    def _variances(self, parameters: Array, gram: Tensor, sources: Sequence[SourceGP]) -> Tensor:
        spreads = np.array([source.gp.sample.deviation for source in sources])
        return gram.new_tensor(signal_of(gram) * np.exp(parameters[: self._count]) / spreads**2)

    def gram(self, parameters: Array, geometry: Distances) -> tuple[Tensor, Callable[[], Tensor]]:
        own, own_derivatives = self.own.gram(parameters[self._count :], geometry)
        variances = self._variances(parameters, own, geometry.sources)
        terms = variances[:, None, None] * geometry.second_moments

        def derivatives() -> Tensor:
            slopes = own_derivatives()
            growth = signal_slopes(slopes) / signal_of(own)
            return torch.cat([terms, slopes.addcmul_(growth[:, None, None], terms.sum(0))])

        return own + terms.sum(0), derivatives

    def loadings(self, trial: Trial, geometry: Distances) -> Tensor:
        """Return them for some parameters, with u from the factors' posterior.

        With the scale s and the matrix Q of that trial, each factor has the mean and the variance::

            slope + v m' Q y,    s (v - v² m' Q m)
        """
        solution, parameters = trial.solution, trial.parameters
        own = self.form(parameters).gram(geometry.Z, geometry.Z)
        v = self._variances(parameters, own, geometry.sources)
        slopes = torch.zeros_like(v) if self.slopes is None else self.slopes
        means = solution.system.split(torch.stack([each.mean for each in geometry.sources]))[1]
        factors = slopes + v * (means @ solution.residual)
        left = (v - v**2 * means.square().sum(1)).clamp_min(0)
        return torch.stack([slopes, v, factors**2 / solution.scale + left])


def informed_families(
    own: Sequence[Family], sources: Sequence[SourceGP], unit: float
) -> list[Family]:
    """Return those for a sample of this unit: with any factors, and near the sources' average."""
    ratios = sources[0].mean.new_tensor([each.gp.sample.unit / unit for each in sources])
    is_alike = (ratios.log().abs() < math.log(_OTHER_UNITS)).double()
    priors = [None, ratios * is_alike / is_alike.sum()] if is_alike.any() else [None]
    chosen = [family for name in _OWN_KERNELS if (family := by_name(own, name))]
    return [Informed(family, len(sources), slopes) for slopes in priors for family in chosen]
