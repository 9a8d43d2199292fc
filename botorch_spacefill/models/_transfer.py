"""What the GPs of other sources add to the GP of a target.

A source's fit has the mean m and the covariance C. The target is a multiple rho of that source,
plus a GP of its own with the kernel K. Since rho is unknown, the target's prior has::

    mean = slope m        covariance = K + v m m' + u C

Here the slope is rho's prior mean, v is its variance, and u is the mean of its square. These three
are a member's `3 x sources` loadings, and several sources add up. The target's values then
condition that prior exactly, so the sources' points need not be the target's.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._gp import Combination, DataKernel, Functionals, Projection, Values


class SourceGP:
    """The fitted `Average` of the source at some place in a list, seen from the target's points Z.

    Attributes:
        mean, covariance: Those of the source's values at Z, in its sample's units.
    """

    def __init__(self, gp: Any, place: int, Z: Tensor) -> None:
        self.gp, self.place, self.Z = gp, place, Z
        self._at_runs = gp.project(Values(Z))
        self.mean, self.covariance = self._at_runs.mean, gp.among(self._at_runs)

    def take(self, rows: Tensor) -> "SourceGP":
        """Return it for some of those points."""
        twin, (_, mean, lost, gained, _) = copy(self), self._at_runs
        twin.Z, twin.mean, twin.covariance = (
            self.Z[rows],
            mean[rows],
            self.covariance[rows][:, rows],
        )
        twin._at_runs = Projection(Values(twin.Z), twin.mean, lost[rows], gained[rows])
        return twin

    def project(self, functionals: Functionals) -> tuple[Projection, Tensor]:
        """Return what it says of some functionals, and their covariances with the values at Z."""
        if self not in functionals.by_source:
            own = self.gp.project(functionals)
            functionals.by_source[self] = own, self.gp.cross(own, self._at_runs, self.Z)
        return functionals.by_source[self]


def with_sources(gram: Tensor, sources: Sequence[SourceGP], loadings: Tensor) -> Tensor:
    """Return the prior covariances among the target's runs, given those of its own kernel."""
    for source, (_, v, u) in zip(sources, loadings.T, strict=True):
        gram = gram + v * source.mean.outer(source.mean) + u * source.covariance
    return gram


class Transfer:
    """The sources that some of an average's parts use, with their `parts x 3 x sources` loadings.

    Attributes:
        members: The kernels of the sources' GPs.
        shares: Their factors in the target's prior.
        centres: The target's n points Z, and then those of each source.
        slope_variances, squares: The averages of v and of u over the parts.
    """

    def __init__(
        self, sources: Sequence[SourceGP], loadings: Tensor, shares: Tensor, Z: Tensor
    ) -> None:
        used = loadings.flatten(0, 1).any(0).nonzero()[:, 0].tolist()
        self.sources, self.loadings, self._n = (
            [sources[s] for s in used],
            loadings[..., used],
            len(Z),
        )
        _, self.slope_variances, self.squares = torch.tensordot(shares, self.loadings, 1)
        pairs = list(zip((s.gp for s in self.sources), self.squares.tolist(), strict=True))
        self.members: list[DataKernel] = [member for gp, _ in pairs for member in gp.members]
        self.shares = [square * share for gp, square in pairs for share in gp.shares]
        self.white = sum(square * gp.white for gp, square in pairs)
        self.centres = torch.cat([Z, *(gp.sample.Z for gp, _ in pairs)]) if used else Z
        self._starts = list(accumulate((len(gp.sample.Z) for gp, _ in pairs), initial=len(Z)))

    def project(
        self, functionals: Functionals
    ) -> tuple[Tensor | float, list[Tensor], list[Tensor]]:
        """Return the parts' `... x q x parts` prior means, and further columns lost and gained."""
        trends: Any = 0.0
        lost, gained = [], []
        for s, source in enumerate(self.sources):
            own, root = source.project(functionals)[0], self.squares[s].sqrt()
            trends = trends + own.mean[..., None] * self.loadings[:, 0, s]
            lost.append(root * own.lost)
            gained += [self.slope_variances[s].sqrt() * own.mean[..., None], root * own.gained]
        return trends, lost, gained

    def expanded(self, functions: Combination, slopes: Tensor) -> Combination:
        """Write functions of the parts' whole prior covariances in terms of single kernels.

        Their centres are the target's points and any new ones. The result has the sources' points
        between those. It adds each source's mean times its `... x r x sources` slopes.
        """
        if not self.sources:
            return functions
        constant, centres, rows, heights = functions
        blocks = [self._placed(rows, None)]
        for s, source in enumerate(self.sources):
            values, mean = source.gp.project(Values(centres)), source.gp.mean()
            _, v, u = self.loadings[..., s].T
            of_mean = slopes[..., s] + (v @ rows * values.mean.unsqueeze(-2)).sum(-1)
            of_errors, errors = u @ rows, source.gp.covariances_with(centres, values)
            constant = constant + of_mean * mean.constant
            constant = constant + (of_errors * errors.constant.unsqueeze(-2)).sum(-1)
            own = of_errors @ errors.coefficients.flatten(-2)
            own = own.unflatten(-1, errors.coefficients.shape[-2:])
            own = own + of_mean[..., None, None] * pad(mean.coefficients[0], (0, centres.shape[-2]))
            blocks.append(self._placed(own, s))
        known = self.centres.expand(*centres.shape[:-2], -1, -1)
        centres = torch.cat([known, centres[..., self._n :, :]], -2)
        return Combination(constant, centres, torch.cat(blocks, -2), heights)

    def _placed(self, rows: Tensor, s: int | None) -> Tensor:
        """Spread coefficients over all the centres. They begin with those of source s's points."""
        first, end = (self._n, self._n) if s is None else self._starts[s : s + 2]
        own, target, new = rows.tensor_split([end - first, end - first + self._n], -1)
        return torch.cat([target, pad(own, (first - self._n, len(self.centres) - end)), new], -1)

    def of_source(self, s: int, functions: Combination, factor: Tensor) -> Combination:
        """Return a multiple of r functions of one source's GP, in the terms of `expanded`."""
        counts = [len(source.gp.members) for source in self.sources]
        rows = self._placed(pad(factor * functions.coefficients, (0, self._n)), s)
        rows = pad(rows, (0, 0, len(self.loadings) + sum(counts[:s]), sum(counts[s + 1 :])))
        return Combination(factor * functions.constant, self.centres, rows)

    def spans(self) -> Iterator[slice]:
        """Yield where the points of each of the sources' kernels lie among the centres."""
        for s, source in enumerate(self.sources):
            yield from [slice(*self._starts[s : s + 2])] * len(source.gp.members)
