"""The GP that has the mean and the covariance of a weighted mixture of GPs.

With weights w, means m_k and covariances C_k::

    m = sum_k w_k m_k        C = sum_k w_k (C_k + (m_k - m)(m_k - m)')

Both are linear in each argument, so an average of this GP follows from those of the members. New
observations condition it by the usual Gaussian rules. Everything here is in a sample's units.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._utils.inputs import Array
from .._utils.numerics.cholesky import cholesky
from .._utils.rows import first_distinct
from ._data import Data
from ._fitting.members import Doubt, Member, Part, Sample, bump, distrusted
from ._fitting.solution import RESOLUTION
from ._gp import Combination, DataKernel, Functionals, GaussianProcess, Projection, Update, Values
from ._transfer import Transfer


class Average(GaussianProcess):
    """The model of one output.

    A projection's gain has two columns for each part: the doubt about its constant, and its
    distance from the mean. Then it has one for each bump, and last those of any other sources.

    Args:
        parts: The plausible GPs, the likeliest first. Their weights sum to one.
        optima: The best parameters of each of the sample's families, for a refit to start from.
        noise: The variance of the noise in a new observation, if not the parts' own.
        mix: The parts' weights in the mean m, if not their own.
        freedom: The number of parameters that the values determined, if the parts do not know.
        doubts: What it makes of each value that its sample leaves out as wrong.
    """

    doubts: Sequence[Doubt] = ()

    def __init__(
        self,
        sample: Sample,
        parts: Sequence[Part],
        optima: dict[str, Array],
        noise: float | None = None,
        mix: Tensor | None = None,
        freedom: float | None = None,
        doubts: Sequence[Doubt] = (),
    ) -> None:
        self.doubts = doubts
        self.sample, self.parts, self.optima, self._noise = sample, parts, optima, noise
        self.weights = sample.y.new_tensor([part.weight for part in parts])
        self.mix = self.weights if mix is None else mix
        self.freedom = sum(p.weight * p.freedom for p in parts) if freedom is None else freedom

    @property
    def loadings(self) -> Tensor:
        """Those of each part, which are zero if it ignores the sources."""
        none = self.weights.new_zeros(3, len(self.sample.sources))
        own = (part.member.loadings for part in self.parts)
        return torch.stack([none if each is None else each for each in own])

    @cached_property
    @torch.inference_mode(False)
    def transfer(self) -> Transfer:
        shares = self.weights.new_tensor(self.shares)
        return Transfer(self.sample.sources, self.loadings, shares, self.sample.Z)

    @property
    def members(self) -> list[Any]:
        """Each part's kernel, and then those of the sources."""
        return [*(part.member for part in self.parts), *self.transfer.members]

    @cached_property
    @torch.inference_mode(False)
    def likeliest(self) -> Part:
        """One plain GP whose mean is near this one's, for whatever needs a quick approximation.

        With sources, it interpolates the mean at all the runs, under the kernel that suits best.
        """
        if not (sources := self.transfer.sources):
            return self.parts[0]
        Z, coordinates = self.transfer.centres, self.sample.coordinates
        Z = Z[first_distinct(Z, set())]
        y = self.evaluate(self._means(self.mix[None]), Z).T
        sample, parts = Sample(coordinates, Data(Z, y, None, False), Z, 0, (0.0, 1.0)), []
        exact = {family.name: family for family in sample.families}
        for known in (gp.parts[0].member for gp in (self, *(each.gp for each in sources))):
            family, blocks = exact[known.family.own.name], known.family.named(known.parameters)
            blocks = {name: blocks[name] for name in family.blocks if name != "noise"}
            parts.append(Part(Member(family, family.vector(**blocks), sample), sample.y, 1.0))
        return min(parts, key=lambda part: part.solution.loss)

    @cached_property
    @torch.inference_mode(False)
    def bumps(self) -> list[Member]:  # type: ignore[override]
        return [bump(self.sample, each.Z, each.width) for each in self.doubts if each.height]

    @property
    def heights(self) -> Tensor:
        """The standard deviation of each bump's height."""
        return self.weights.new_tensor([each.height for each in self.doubts if each.height])

    def distrusts(self, Z: Tensor, y: Tensor) -> Tensor:
        return distrusted(self.doubts, Z, y)

    def bumps_at(self, functionals: Functionals) -> list[Tensor]:
        """Return what the functionals make of each bump, as `... x q x 1` columns."""
        return [functionals.with_points(each, each.Z) for each in self.bumps]

    @cached_property
    def shares(self) -> list[float]:
        """The factor of each part's kernel in the whole."""
        return [part.share for part in self.parts]

    @cached_property
    def constant_shares(self) -> list[float]:
        """The factor of the doubt about each member's constant."""
        return [share + part.offset for share, part in zip(self.shares, self.parts, strict=True)]

    def leaders(self) -> list[tuple[float, Member]]:
        """Return each family's weight and its likeliest member, the heaviest first."""
        found: dict[str, tuple[float, Member]] = {}
        for part in filter(attrgetter("weight"), self.parts):
            weight, member = found.get(part.member.family.name, (0.0, part.member))
            found[member.family.name] = weight + part.weight, member
        return sorted(found.values(), key=lambda pair: -pair[0])

    def total(self, values: Iterable[Tensor | float]) -> Tensor:
        total = self.weights.new_zeros(())
        for share, value in zip((*self.shares, *self.transfer.shares), values, strict=True):
            total = total.add(value, alpha=share)
        return total

    @cached_property
    def white(self) -> float:
        """The variance in f that no kernel follows: rounding, and the nugget of exact values."""
        noises = [part.member.noise for part in self.parts]
        own = [n.floor + n.added * (not self.sample.is_noisy) for n in noises]
        return float(np.dot(self.shares, own))

    @property
    def all_white(self) -> float:
        """The same with that of the sources."""
        return self.white + self.transfer.white

    @cached_property
    def noise(self) -> float:
        """The variance of the noise in a new observation, on average over the points."""
        if (level := self.sample.treatment.noise) is not None:
            return float(level(self.sample.Z).mean()) / self.sample.unit**2
        if self.sample.variances is not None:
            return float(self.sample.variances.mean())
        if self._noise is not None:
            return self._noise
        added = [part.member.noise.added for part in self.parts]
        return float(np.dot(self.shares, added)) * self.sample.is_noisy

    def noise_at(self, Z: Tensor) -> Tensor:
        """Return that variance at `... x q x d` points, or one number for all."""
        if (level := self.sample.treatment.noise) is None:
            return Z.new_tensor([self.noise])
        return level(Z) / self.sample.unit**2

    @cached_property
    def least_deviation(self) -> float:
        """A lower bound on the standard deviation of f at any point, given the fitted data.

        Even if all else were known, values with noise variances v would leave the constant a
        variance of ``1 / sum(1 / v)``.
        """
        known, n = self.sample.variances, len(self.sample.y)
        of_constant = self.noise / n if known is None else 1 / float(known.reciprocal().sum())
        return math.sqrt(self.white + of_constant)

    def project_on_fit(self, functionals: Functionals) -> Projection:
        means, whites, constants = [], [], []
        for part, share in zip(self.parts, self.constant_shares, strict=True):
            white, solution = part.member.whitened(functionals), part.solution
            means.append(solution.constant * functionals.mass + white @ solution.residual)
            whites.append(white)
            unexplained = solution.system.unexplained(white, functionals.mass)
            constants.append(math.sqrt(share) * unexplained)
        trends, lost, gained = self.transfer.project(functionals)
        each = torch.stack(means, -1) + trends
        mean = each @ self.mix
        distances = (each - mean[..., None]) * self.weights.sqrt()
        bumps = map(torch.mul, self.bumps_at(functionals), self.heights)
        gains = torch.cat([torch.stack(constants, -1), distances, *bumps, *gained], -1)
        roots = self.weights.new_tensor(self.shares).sqrt().repeat_interleave(len(self.sample.y))
        own = torch.cat(whites, -1).mul_(roots)
        return Projection(functionals, mean, torch.cat([own, *lost], -1) if lost else own, gains)

    def least_variance(self, values: Projection) -> Tensor:
        return self.weights.new_tensor([self.all_white])

    def _unresolved(self, own: Projection, prior: Tensor) -> Tensor:
        return self.all_white * own.functionals.whiteness + RESOLUTION * prior

    def raw_moments(self, functionals: Functionals, joint: bool) -> tuple[Tensor, Tensor]:
        (mean, spread), unit = self.moments(functionals, joint), self.sample.unit
        return self.sample.shift * functionals.mass + unit * mean, unit**2 * spread

    def widened(self, factor: float, further: Sequence[Part] = ()) -> "Average":
        """Return this GP with the members' covariances times a factor, and the same noise.

        Any `further` parts have no weight.
        """
        y = self.sample.y
        parts = [
            Part(p.member, y, p.weight, p.optimum, factor * p.scale, factor * p.offset)
            for p in self.parts
        ]
        for part, own in zip(parts, self.parts, strict=True):
            part.solution = own.solution
        parts, mix = [*parts, *further], torch.nn.functional.pad(self.mix, (0, len(further)))
        return Average(self.sample, parts, self.optima, self.noise, mix, self.freedom, self.doubts)

    def doubting(self, doubts: Sequence[Doubt]) -> "Average":
        facts = self.optima, self.noise, self.mix, self.freedom
        return Average(self.sample, self.parts, *facts, doubts)

    def given(self, Z: Tensor, y: Tensor, noise: Tensor) -> "Average":
        """Return this GP, conditioned on all the raw values since the fit, with their noise."""
        result, unit = copy(self), self.sample.unit
        if Z.shape[-2]:
            y, noise, own = (
                (y - self.sample.shift) / unit,
                noise / unit**2,
                self.project_on_fit(Values(Z)),
            )
            factor = cholesky(self.among(own) + noise.diag_embed(), warn=False)
            result.update = Update(Z, y, noise, own, factor)
        return result

    def standardised(self) -> "Average":
        """Return this GP for raw values that have been brought to mean 0 and variance 1."""
        result, y, deviation = copy(self), self.sample.y, self.sample.deviation
        result.sample = copy(self.sample)
        result.sample.shift, result.sample.unit = -float(y.mean()) / deviation, 1 / deviation
        return result

    def sliced(self, dim: int, start: int, size: int) -> "Average":
        """Return this GP for a slice of one batch dimension of `... x q x d` points."""
        if self.update is None:
            return self

        def cut(whole: Tensor, own: int) -> Tensor:
            if whole.ndim < -own or whole.shape[own] == 1:
                return whole
            return whole.narrow(own, start, min(size, whole.shape[own] - start))

        result, (Z, y, noise, (values, mean, lost, gained, _), factor) = copy(self), self.update
        y, noise, mean = (cut(vector, dim + 1) for vector in (y, noise, mean))
        Z, lost, gained, factor = (cut(matrix, dim) for matrix in (Z, lost, gained, factor))
        result.update = Update(Z, y, noise, Projection(values, mean, lost, gained, _), factor)
        return result

    def covariances_with(self, Z: Tensor, values: Projection) -> Combination:
        """Return the covariance with each of the values at Z as a function, before any update.

        With a member's weights lambda(z) of the data, and g(z) the constant that they leave open::

            C_k(x, z) = K_k(x, z) - K_k(x, data) lambda(z) + g(z) / |L^-1 1|
        """
        k = len(self.parts)
        _, pulls, bumps, _ = values.gained.tensor_split([k, 2 * k, 2 * k + len(self.bumps)], -1)
        pulls = pulls * self.weights.sqrt()
        pulls = pulls - self.mix * pulls.sum(-1, True)  # Of each member's mean.
        identity = torch.eye(Z.shape[-2], dtype=Z.dtype, device=Z.device).expand(*Z.shape[:-1], -1)
        constant, rows = Z.new_zeros(()), []
        for part, share, pull in zip(self.parts, self.shares, pulls.unbind(-1), strict=True):
            white = part.member.whitened(values.functionals)
            solution = part.solution
            system = part.member.system
            doubt = (share + part.offset) * system.unexplained(white)
            constant = constant + doubt / system.length + pull * solution.constant
            taken = system.solve_back(share * white + system.direction * doubt[..., None])
            of_data = pull[..., None] * solution.coefficients - taken
            rows.append(torch.cat([of_data, share * identity], -1))
        centres = torch.cat([self.sample.Z.expand(*Z.shape[:-2], -1, -1), Z], -2)
        functions = Combination(constant, centres, torch.stack(rows, -2), bumps * self.heights)
        return self.expanded(functions, pulls)

    def expanded(self, functions: Combination, mixes: Tensor) -> Combination:
        """Add the sources' kernels to functions that hold these multiples of the parts' means."""
        return self.transfer.expanded(functions, mixes @ self.transfer.loadings[:, 0])

    def expansions(self, functions: Combination) -> Iterator[tuple[DataKernel, Tensor, Tensor]]:
        """A kernel has no coefficients at the points of another source than its own."""
        every = super().expansions(functions)
        if self.transfer.sources:
            places = torch.arange(functions.centres.shape[-2], device=self.mix.device)
            common = torch.cat([places[: len(self.sample.Z)], places[len(self.transfer.centres) :]])
            for span in (*[slice(0)] * len(self.parts), *self.transfer.spans()):
                (member, centres, rows), own = next(every), torch.cat([common, places[span]])
                yield member, centres[..., own, :], rows[..., own]
        yield from every

    def updated(self, before: Combination, residuals: Tensor) -> Combination:
        """Add to r functions what their `... x r x k` errors at the update's points call for."""
        assert self.update is not None
        Z, weights = self.update.Z, self.update.coefficients(residuals)
        constant, centres, coefficients, heights = self.covariances_with(Z, self.update.projection)
        change = (weights @ coefficients.flatten(-2)).unflatten(-1, coefficients.shape[-2:])
        padded = torch.nn.functional.pad(before.coefficients, (0, Z.shape[-2]))
        constant = before.constant + (weights * constant.unsqueeze(-2)).sum(-1)
        assert heights is not None
        heights = weights @ heights + (0 if before.heights is None else before.heights)
        return Combination(constant, centres, padded + change, heights)

    def _means(self, mixes: Tensor) -> Combination:
        """Return sums of the members' means, for `r x parts` weights."""
        constants = torch.stack([part.solution.constant for part in self.parts])
        coefficients = torch.stack([part.solution.coefficients for part in self.parts])
        functions = Combination(mixes @ constants, self.sample.Z, mixes[..., None] * coefficients)
        return self.expanded(functions, mixes)

    def mean(self) -> Combination:
        mean = self._means(self.mix[None])
        return mean if self.update is None else self.updated(mean, self.update.residual)

    def gained(self) -> Combination:
        """Return the columns of a projection's gain, as functions of the point; but no bumps."""
        systems = [p.member.system for p in self.parts]
        roots = self.mix.new_tensor(self.constant_shares).sqrt()
        lengths = torch.stack([system.length for system in systems])
        directions = torch.stack([system.solve_back(system.direction) for system in systems])
        identity = torch.ones_like(roots).diag()
        rows = -roots.diag()[..., None] * directions
        doubts = self.expanded(Combination(roots / lengths, self.sample.Z, rows), 0 * identity)
        found = [doubts, self._means(self.weights.sqrt()[:, None] * (identity - self.mix))]
        for s, source in enumerate((transfer := self.transfer).sources):
            found.append(
                transfer.of_source(s, source.gp.mean(), transfer.slope_variances[s].sqrt())
            )
            found.append(transfer.of_source(s, source.gp.gained(), transfer.squares[s].sqrt()))
        return _joined(found)

    def lost(self) -> Combination:
        """Return the columns of a projection's loss likewise."""
        Z, count = self.sample.Z, len(self.parts)
        identity, roots = torch.ones_like(Z[:, 0]).diag(), self.mix.new_tensor(self.shares).sqrt()
        inverses = (part.member.system.solve(identity) for part in self.parts)
        rows = torch.block_diag(*map(torch.mul, inverses, roots)).unflatten(1, (count, -1))
        zeros = rows.new_zeros(len(rows), count)
        found = [self.expanded(Combination(zeros[:, 0], Z, rows), zeros)]
        for s, source in enumerate((transfer := self.transfer).sources):
            found.append(transfer.of_source(s, source.gp.lost(), transfer.squares[s].sqrt()))
        return _joined(found)

    def evaluate(self, functions: Combination, Z: Tensor) -> Tensor:
        """Return the `... x r x q` values of some functions at `... x q x d` points."""
        total = functions.constant[..., None]
        for member, centres, rows in self.expansions(functions):
            total = total + rows @ member.form.gram(centres, Z)
        return total

    @cached_property
    @torch.inference_mode(False)
    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each value's mean and variance, with its noise, given the values at other settings."""
        groups = self.sample.replicates.groups
        each, variances = map(
            torch.stack, zip(*(p.left_out(groups) for p in self.parts), strict=True)
        )
        errors = self.mix @ each
        return self.sample.y - errors, variances.sum(0) + self.weights @ (each - errors) ** 2

    @property
    def optimism(self) -> float:
        """How much larger the squared errors are at new points than at those left out.

        The parameters have seen the point that is left out. Akaike's final prediction error makes
        up for that: on tables and simulators, it took the errors from 0.8 to 1.1 of the truth.
        """
        degrees = self.sample.replicates.settings - 1
        return (degrees + self.freedom) / max(degrees - self.freedom, 1)

    @cached_property
    def q_squared(self) -> float:
        """``1 - mean(error^2) / var(y)`` for predictions of each setting from the others."""
        y = self.sample.y
        if not (y.max() > y.min() and self.sample.Z.diff(dim=0).any()):
            return 0.0
        return 1 - self.optimism * float(
            (y - self.left_out[0]).square().mean() / y.var(correction=0)
        )


def _joined(functions: Sequence[Combination]) -> Combination:
    constants, centres, coefficients, _ = zip(*functions, strict=True)
    return Combination(torch.cat(constants), centres[0], torch.cat(coefficients))
