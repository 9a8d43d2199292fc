"""The values of one output, and the GPs that are fitted to them."""

import math
from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property, reduce
from operator import mul, or_
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._storage.models import part_scale
from ..._utils.inputs import Array
from .._coordinates import Coordinates
from .._data import Data
from .._gp import Functionals
from .._scales import PLAIN, OutcomeScale
from .._transfer import SourceGP, with_sources
from .families import UNKNOWN_NOISE, Distances, Family, Prior, Smooth, families, known_noise
from .informed import Informed, informed_families
from .replicates import Replicates, replicates_of
from .search import Noise, Optimum, Problem, Trial, noise_of, system_of
from .solution import Solution, System

_SPACED = 256  # So many points show the usual distance between them.
_NOISE_SHARES = 1e-12, 1.0  # The range in which known noise centres the prior of its ratio.


class Treatment(NamedTuple):
    """What has been decided about one output's values, before any GP is fitted to them."""

    scale: OutcomeScale = PLAIN
    distrusted: Tensor | None = None  # Which of the data's n rows are left out as wrong.
    noise: Callable[[Tensor], Tensor] | None = None  # Its variance on the scale, at encoded points.


AS_GIVEN = Treatment()


class Sample:
    """One output's trusted values. On their scale they are ``shift + unit * y``, at the points Z.

    Args:
        data: The raw observations.
        Z: All their points, encoded.
        scaling: The shift and the unit. By default they bring y to [-1, 1].
        sources: The other sources of this output, at all the points.

    Attributes:
        rows: Which rows of the data it holds.
        raw: Their raw values.
        variances: Those of the noise in y, if they are known and not all zero. Where the data give
            none, they come from the treatment.
        is_informative: Whether the values or their noise give the GPs a scale.
    """

    treatment = AS_GIVEN
    sources: Sequence[SourceGP] = ()

    def __init__(
        self,
        coordinates: Coordinates,
        data: Data,
        Z: Tensor,
        output: int,
        scaling: tuple[float, float] | None = None,
        treatment: Treatment = AS_GIVEN,
        sources: Sequence[SourceGP] = (),
    ) -> None:
        self.treatment, (scale, distrusted, noise) = treatment, treatment
        seen = ~data.Y[:, output].isnan()
        self.rows = seen = seen if distrusted is None else seen & ~distrusted
        # Outputs that lack no row hold the same tensor, which shows that they can share GPs.
        self.coordinates, self.Z = coordinates, Z if seen.all() else Z[seen]
        self.raw, self.sources = data.Y[seen, output], [each.take(seen) for each in sources]
        if not seen.any():  # Only sources are known. One very noisy value stands for their guess.
            assert scaling is not None
            self.Z, self.raw = sources[0].gp.sample.Z[:1], scale.inverse(Z.new_tensor(scaling[:1]))
            self.sources = [SourceGP(each.gp, each.place, self.Z) for each in sources]
            data = data._replace(Yvar=None, noisy=True)
        values = scale.forward(self.raw)
        known = None if data.Yvar is None else scale.noise(self.raw, data.Yvar[seen, output])
        self.is_noisy = data.noisy if known is None else bool(known.any())
        if noise is not None:
            self.is_noisy, learnt = True, noise(self.Z)
            known = learnt if known is None else known.where(~known.isnan(), learnt)
        elif known is not None and known.isnan().any():
            known = None
        low, high = values.min().item(), values.max().item()
        spread = high / 2 - low / 2 or (0.0 if known is None else math.sqrt(known.mean()))
        self.is_informative = spread > 0
        middle = low / 2 + high / 2 if self.is_informative else low
        self.shift, self.unit = scaling or (middle, spread or abs(high) or 1.0)
        self.y = (values - self.shift) / self.unit
        self.variances = None if known is None or not self.is_noisy else known / self.unit**2

    @property
    def scale(self) -> OutcomeScale:
        return self.treatment.scale

    @cached_property
    @torch.inference_mode(False)
    def replicates(self) -> Replicates:
        return replicates_of(self.Z)

    @cached_property
    def spacing(self) -> float:
        """The usual distance from a setting to the nearest other; 1 if there is none."""
        settings = self.Z[self.replicates.setting.unique()]
        distances = torch.cdist(settings[:: len(settings) // _SPACED + 1], settings)
        nearest = distances.topk(min(2, len(settings)), largest=False).values[:, -1]
        return float(nearest.median()) or 1.0

    def outcomes(self, y: Tensor) -> Tensor:
        """Return the raw outcomes that values in the units of y stand for."""
        return self.scale.inverse(self.shift + self.unit * y)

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
        own = families(self.coordinates, self.noise_prior)
        return [*own, *informed_families(own, self.sources, self.unit)] if self.sources else own

    def without(self, source: SourceGP) -> "Sample":
        twin = copy(self)
        twin.sources = [each for each in self.sources if each is not source]
        vars(twin).pop("families", None)
        return twin

    def problem(self, rows: Tensor | None = None) -> Problem:
        """Return what a search for parameters needs of some rows, by default all."""
        rows = torch.arange(len(self.y), device=self.y.device) if rows is None else rows
        geometry = Distances(self.coordinates, self.Z[rows], [s.take(rows) for s in self.sources])
        return geometry, self.y[rows], None if self.variances is None else self.variances[rows]


class Member:
    """A family's GP with chosen parameters, at a sample's points. Outputs may share one.

    Args:
        loadings: Those of the sample's sources, as `models._transfer` defines them, if it uses any.
    """

    loadings: Tensor | None = None

    def __init__(
        self, family: Family, parameters: Array, sample: Sample, loadings: Tensor | None = None
    ) -> None:
        self.family, self.parameters, self.loadings = family, parameters, loadings
        self.Z, self._variances, self._sources = sample.Z, sample.variances, sample.sources
        self.form = family.form(parameters)

    @classmethod
    def of(cls, family: Family, parameters: Array, sample: Sample) -> "Member":
        """Return it with the loadings that follow from the sample's values."""
        if not isinstance(family, Informed):
            return cls(family, parameters, sample)
        problem = sample.problem()
        loadings = family.loadings(Trial(family, parameters, *problem), problem[0])
        return cls(family, parameters, sample, loadings)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the cached closures, which cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_against"}

    @cached_property
    @torch.inference_mode(False)  # A first use may be in that mode, and a later one need gradients.
    def _factorised(self) -> tuple[Noise, System]:
        gram = self.gram()
        noise = noise_of(self.family, self.parameters, gram, self._variances)
        return noise, system_of(gram, noise)

    def gram(self) -> Tensor:
        """Return the prior covariances among the data."""
        gram = self.form.gram(self.Z, self.Z)
        return gram if self.loadings is None else with_sources(gram, self._sources, self.loadings)

    def trend(self) -> Tensor | float:
        """Return the prior mean at the data, apart from its unknown constant."""
        if self.loadings is None:
            return 0.0
        return self.loadings[0] @ torch.stack([source.mean for source in self._sources])

    def whitened(self, functionals: Functionals) -> Tensor:
        """Return ``L^-1`` times their prior covariances with the data, once for all outputs."""
        if self not in functionals.whitened:
            rows = functionals.with_points(self, self.Z)
            if self.loadings is not None:
                for source, (_, v, u) in zip(self._sources, self.loadings.T, strict=True):
                    own, cross = source.project(functionals)
                    rows = rows + v * own.mean[..., None] * source.mean + u * cross
            functionals.whitened[self] = self.system.whiten_rows(rows)
        return functionals.whitened[self]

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


class Doubt(NamedTuple):
    """A value that is left out as wrong, at the `1 x d` encoded point Z.

    If it may be a real peak instead, f gets a bump there. That has a Gaussian shape of this
    `width`, and a height whose standard deviation is `height`, in the sample's units.
    """

    Z: Tensor
    value: float
    is_code: bool  # Whether it is no measurement at all, but stands for a failed run.
    height: float = 0.0
    width: float = 0.0

    def matches(self, Z: Tensor, y: Tensor) -> Tensor:
        """Return which of n raw values, at n encoded points, are this one."""
        return (y == self.value) & ((Z - self.Z).abs() < 1e-9).all(1)


def distrusted(doubts: Iterable[Doubt], Z: Tensor, y: Tensor) -> Tensor:
    """Return which of n raw values, at n encoded points, are among the doubts."""
    return reduce(
        or_, (each.matches(Z, y) for each in doubts), torch.zeros_like(y, dtype=torch.bool)
    )


def bump(sample: Sample, Z: Tensor, width: float) -> Member:
    family = Smooth(sample.coordinates, None, alike=True)
    alone = Sample(sample.coordinates, Data(Z, Z[:, :1], None, False), Z, 0)
    return Member(family, family.vector(columns=-math.log(width)), alone)


class Part:
    """A member given the values y, with its weight in their average.

    Args:
        optimum: That of its family, if it has just been fitted.
        scale: The factor of its covariances in the average. A part without any weight has no say
            in the mean, and adds its covariances times this.
        offset: What is added to that factor, for the doubt about its constant alone.
    """

    offset = 0.0

    def __init__(
        self,
        member: Member,
        y: Tensor,
        weight: float,
        optimum: Optimum | None = None,
        scale: float = 1.0,
        offset: float = 0.0,
    ) -> None:
        self.member, self._y, self.weight, self.optimum = member, y, weight, optimum
        self.scale, self.offset = scale, offset

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.scale = part_scale(self)

    @property
    def share(self) -> float:
        """The factor of its kernel in the whole."""
        return (self.weight or 1.0) * self.scale

    @cached_property
    @torch.inference_mode(False)
    def solution(self) -> Solution:
        member = self.member
        solution = Solution(member.system, self._y - member.trend(), member.noise.scale)
        _ = solution.coefficients
        return solution

    def left_out(self, groups: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return each value's error when its setting is left out, and this part's variance there.

        An offset does not count: it is small at a point, or lies beyond the runs.
        """
        if not self.share:
            return torch.zeros_like(self._y), torch.zeros_like(self._y)
        errors, variances = self.solution.left_out(groups)
        return errors, self.share * variances

    @property
    def freedom(self) -> float:
        return 0.0 if self.optimum is None else self.optimum.freedom
