"""The kinds of GP that a surrogate weighs against each other, as functions of their parameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from scipy.linalg import block_diag
from torch import Tensor

from ..._storage.models import present_family
from ..._utils.inputs import Array
from ..._utils.rounding import same
from ...embedding._formulas.anova import (
    DEGREE,
    Centred,
    Polynomial,
    Slopes,
    orthonormal,
    stationary,
)
from ...embedding._formulas.form import Form, Term
from ...embedding._formulas.stationary import Categorical, Stationary
from .._coordinates import Coordinates
from .._transfer import SourceGP
from .descriptors import Described

DESCRIBED = " on descriptors"
LEAST_NOISE = 1e-13  # Per point and unit of variance. It keeps a likelihood exact.
_LEAST_SIGNAL = 1e-10  # Of the prior variance, for points that are all alike.
_LOG_EXACT_NUGGET = -20.0  # Residuals below 5e-5 of the signal: f is a polynomial.


class Prior:
    """Normal parameters that share a part: ``centre + shared * g + own * u_j``, within bounds."""

    def __init__(
        self,
        centre: list[float],
        own: float,
        shared: float = 0.0,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        self.centre = np.array(centre, dtype=float)
        self.covariance = own**2 * np.eye(len(centre)) + shared**2
        self.bounds = self.centre + math.hypot(own, shared) * np.array([[-4.0], [3.0]])
        if bounds is not None:
            self.bounds[0], self.bounds[1] = bounds


UNKNOWN_NOISE = Prior([-3.0], 3.0, bounds=(-32.0, 8.0))
_NUGGET = Prior([-10.0], 6.0, bounds=(-32.0, 5.0))  # It takes up what a stiff kernel cannot follow.


def known_noise(share: float) -> Prior:
    """Return the prior of the noise-to-signal ratio, for noise of this share of the variance."""
    centre = math.log(share)
    return Prior([centre], 3.0, bounds=(centre - 16, centre + 12))


class Distances:
    """What no parameter changes at n encoded points: their distances, and what sources predict."""

    def __init__(
        self, coordinates: Coordinates, Z: Tensor, sources: Sequence[SourceGP] = ()
    ) -> None:
        self.coordinates, self.Z, self.sources = coordinates, Z, sources
        self.ordered = Z[:, coordinates.ordered].T[..., None]

    @cached_property
    def gaps(self) -> Tensor:
        return (self.ordered - self.ordered.mT).abs().contiguous()

    @cached_property
    def to_nodes(self) -> Tensor:
        nodes = self.coordinates.nodes[0]
        return (torch.cat([self.ordered, nodes], 1) - nodes.mT).abs()

    @cached_property
    def second_moments(self) -> Tensor:
        """The `sources x n x n` matrices ``m m' + C``."""
        return torch.stack([each.mean.outer(each.mean) + each.covariance for each in self.sources])

    @cached_property
    def described(self) -> list[Described]:
        columns = self.coordinates.description.descriptors
        return [Described(self.coordinates, column, self.Z) for column in columns]

    @cached_property
    def differ(self) -> Tensor:
        codes = self.Z[:, self.coordinates.categories].T[..., None]
        return (~same(codes, codes.mT)).double()


class Family:
    """A product of one factor for each column, on encoded points.

    Its parameters are one vector of logarithms, which is made of named blocks. The block "columns"
    says how much each column matters, with the ordered columns before the categories. The block
    "noise" is the noise-to-signal ratio, if there is one. A subclass names any others, and
    `on_descriptors` adds two for each category that has those.

    Args:
        priors: The prior of "columns", and then those of the subclass's own blocks.
        noise: The prior of the noise-to-signal ratio, if the values have noise.

    Attributes:
        name: Stored models know the family by it, so it must never change.
        blocks: Where each block lies in the vector.
    """

    name: str
    is_stiff = False  # Whether it needs a nugget even for values without noise.
    is_rough = False  # Whether its kinks are too sharp for a fixed rule.
    is_redundant = False  # Whether as a guide to new points it would only repeat another family.
    noise_shape: Tensor | float = 1.0  # Each point's multiple of a noise that is fitted.
    described: Sequence[Described] = ()
    leader: "Family | None" = None  # The family from whose optimum its own search begins.

    def __init__(
        self, coordinates: Coordinates, priors: dict[str, Prior], noise: Prior | None
    ) -> None:
        self.coordinates = coordinates
        self.dim = coordinates.dim
        self.count = len(coordinates.ordered)
        self.is_noisy, self.has_nugget = noise is not None, noise is not None or self.is_stiff
        if self.has_nugget:
            priors = {**priors, "noise": noise or _NUGGET}
        self.priors = priors
        ends = accumulate((len(prior.centre) for prior in priors.values()), initial=0)
        self.blocks = {
            name: slice(*span) for name, span in zip(priors, pairwise(ends), strict=True)
        }
        self.centre = np.concatenate([prior.centre for prior in priors.values()])
        self.bounds = np.concatenate([prior.bounds for prior in priors.values()], 1)
        self.covariance = block_diag(*(prior.covariance for prior in priors.values()))
        self.precision = np.linalg.inv(self.covariance)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(present_family(state))

    @property
    def own(self) -> "Family":
        """The family of its own kernel, without any other sources."""
        return self

    @property
    def label(self) -> str:
        """What a summary calls the family."""
        return self.name

    def on_descriptors(self) -> "Family":
        """Return the same family, in which labels are as alike as their descriptors."""
        twin, priors = copy(self), dict(self.priors)
        twin.described = [
            Described(self.coordinates, j) for j in self.coordinates.description.descriptors
        ]
        twin.name, noise = self.name + DESCRIBED, priors.pop("noise", None)
        for each in twin.described:
            priors[f"share {each.column}"] = Prior([1.0], 2.0)
            priors[f"rates {each.column}"] = Prior([-0.7] * each.rates, own=1.5, shared=1.0)
        Family.__init__(twin, self.coordinates, priors, noise if self.is_noisy else None)
        return twin

    def named(self, parameters: Any) -> dict[str, Any]:
        """Return the blocks of an array or a tensor whose first dimension is the parameters'."""
        return {name: parameters[block] for name, block in self.blocks.items()}

    def vector(self, **blocks: Array | float) -> Array:
        """Return the parameters that have these blocks, and are otherwise the prior's centre."""
        parameters = self.centre.copy()
        for name, values in blocks.items():
            parameters[self.blocks[name]] = values
        return parameters

    def starts(self, n: int) -> list[Array]:
        """Return the parameters from which to begin a fit to n values, if it has no leader."""
        return [self.centre]

    def after(self, optimum: Array) -> Array:
        """Return the prior's centre, with the blocks that the leader's optimum has too."""
        assert self.leader is not None
        common = {k: v for k, v in self.leader.named(optimum).items() if k in self.blocks}
        if not self.is_noisy:  # A nugget takes up only what its own kernel misses.
            common.pop("noise", None)
        return self.vector(**common).clip(*self.bounds)

    def prior_loss(self, parameters: Array) -> float:
        offset = parameters - self.centre
        return float(offset @ self.precision @ offset) / 2

    def trend(self, geometry: Distances) -> Tensor | float:
        """Return the prior mean at the points, apart from its unknown constant."""
        return 0.0

    def admits(self, parameters: Array) -> bool:
        """Whether a fit with these parameters may compete with the other families."""
        return True

    def _atom(self, values: Mapping[str, Tensor]) -> Any:
        """Return the factors on the ordered columns, for each block's `size x 1 x 1` exponentials.

        The block "columns" is cut to the ordered ones.
        """
        raise NotImplementedError

    def _with_slopes(self, atom: Any, geometry: Distances) -> tuple[Tensor, Slopes]:
        """Return that atom's `columns x n x n` factors, and a way to their derivatives.

        Those are one for each column's parameter, and then those in each own block, in turn.
        """
        raise NotImplementedError

    def _atoms(self, parameters: Array | Tensor) -> tuple[Any, Categorical, list[Tensor]]:
        """Return the ordered factors, the plain categories, and each described one's values."""
        logs = torch.as_tensor(parameters, device=self.coordinates.bounds.device)
        values = self.named(logs.exp()[:, None, None])
        values["columns"], rates = values["columns"].tensor_split([self.count])
        pairs = (
            [values[f"{k} {each.column}"] for k in ("share", "rates")] for each in self.described
        )
        own = [torch.cat(pair).flatten() for pair in pairs]
        return self._atom(values), Categorical(self.coordinates.categories, (rates,)), own

    def form(self, parameters: Array | Tensor) -> Form:
        ordered, categorical, values = self._atoms(parameters)
        rates = dict(zip(categorical.columns, categorical.parameters[0], strict=True))
        pairs = zip(self.described, values, strict=True)
        tables = [each.atom(rates.pop(each.column), own) for each, own in pairs]
        if tables and rates:
            categorical = Categorical(tuple(rates), (torch.stack([*rates.values()]),))
        atoms = [ordered] if self.count else []
        atoms += [categorical, *tables] if rates else tables
        return Form([Term(tuple(atoms))], self.dim, torch.Size(), "the surrogate's kernel")

    def gram(self, parameters: Array, geometry: Distances) -> tuple[Tensor, Callable[[], Tensor]]:
        """Return the kernel's matrix, and a function for its `p x n x n` derivatives.

        The derivative in a noise parameter is left at zero.
        """
        ordered, categorical, values = self._atoms(parameters)
        parts = [self._with_slopes(ordered, geometry)] if self.count else []
        if categorical.columns:
            parts.append(_by_label(categorical, values, geometry))
        gram = math.prod((factors.prod(0) for factors, _ in parts[1:]), start=parts[0][0].prod(0))

        def derivatives() -> Tensor:
            # A factor of zero has underflowed, and so have its derivatives.
            slopes = [slope((gram / factors).nan_to_num_(0, 0, 0)) for factors, slope in parts]
            noise = gram.new_zeros(int(self.has_nugget), *gram.shape)
            further = (block for own in slopes for block in own[1:])
            return torch.cat([*(own[0] for own in slopes), *further, noise])

        return gram, derivatives

    def noise(self, parameters: Array, gram: Tensor) -> tuple[float, float, float]:
        """Return the least noise, the noise that the parameters add, and the signal's variance.

        That is the variance that the kernel expects among the values at these points. The least
        noise follows the geometric mean of their variances, or one point far out in a tail would
        blur all the others.
        """
        typical = float(gram.diagonal().log().mean().exp())
        signal = signal_of(gram)
        ratio = math.exp(self.named(parameters)["noise"].item()) if self.has_nugget else 0.0
        return LEAST_NOISE * max(len(gram), 10) * typical, ratio * signal, signal


def signal_of(gram: Tensor) -> float:
    """Return the variance that a kernel's matrix expects among the values."""
    total = float(gram.trace()) / len(gram)
    return max(total - float(gram.mean()), 0) + _LEAST_SIGNAL * total


def signal_slopes(derivatives: Tensor) -> Tensor:
    """Return the derivatives of that variance, given the `p x n x n` ones of the matrix."""
    return derivatives.diagonal(dim1=1, dim2=2).mean(1) - derivatives.mean((1, 2))


def _by_rate(atom: Stationary, gaps: Tensor) -> tuple[Tensor, Slopes]:
    factors = atom.profile(gaps)
    return factors, lambda others: [others.mul_(factors).mul_(atom.growth(gaps)).neg_()]


def _by_label(
    atom: Categorical, values: list[Tensor], geometry: Distances
) -> tuple[Tensor, Slopes]:
    """The same for the categories. Those with descriptors replace their plain factors."""
    (factors, plain), own = _by_rate(atom, geometry.differ), {}
    for each, blocks in zip(geometry.described if values else (), values, strict=True):
        k = atom.columns.index(each.column)
        factors[k], own[k] = each.with_slopes(atom.parameters[0][k], blocks)

    def slopes(others: Tensor) -> list[Tensor]:
        described = {k: others[k] * each for k, each in own.items()}
        (by_rate,) = plain(others)
        for k, each in described.items():
            by_rate[k] = each[0]
        return [by_rate, *(each[1:] for each in described.values())]

    return factors, slopes


class Smooth(Family):
    """The RBF kernel, in which the inputs interact freely. A column's parameter is its rate.

    Args:
        alike: Whether to expect all the rates to be nearly equal, as they are around one bump.
    """

    def __init__(self, coordinates: Coordinates, noise: Prior | None, alike: bool) -> None:
        self.name, self.is_redundant = "RBF, near isotropic" if alike else "RBF", alike
        d = coordinates.dim  # Distances, and so plausible lengthscales, grow like sqrt(d).
        rates = Prior([-math.log(0.3 * math.sqrt(d))] * d, own=0.15 if alike else 1.0, shared=1.1)
        super().__init__(coordinates, {"columns": rates}, noise)

    def starts(self, n: int) -> list[Array]:
        # A fast wave has an optimum of its own, at a lengthscale near the spacing of the points.
        rate, usual = math.log(n) / self.dim, self.named(self.centre)["columns"][0]
        return [self.centre, self.vector(columns=rate)] if rate > usual + 0.5 else [self.centre]

    def _atom(self, values: Mapping[str, Tensor]) -> Stationary:
        return stationary(self.coordinates.ordered, math.inf, 1 / values["columns"])

    def _with_slopes(self, atom: Stationary, geometry: Distances) -> tuple[Tensor, Slopes]:
        return _by_rate(atom, geometry.gaps)


class Weighted(Family):
    """An ANOVA kernel. A column's parameter is its weight; small weights make the GP additive."""

    def __init__(
        self, coordinates: Coordinates, own: dict[str, Prior], noise: Prior | None
    ) -> None:
        weights = Prior([-2.5] * coordinates.dim, own=2.0, shared=3.0)
        super().__init__(coordinates, {"columns": weights, **own}, noise)

    def with_weights(self, weights: float | Array) -> Array:
        """Return the prior's centre, but with these weights for the columns."""
        return self.vector(columns=np.log(weights))

    def starts(self, n: int) -> list[Array]:
        # The additive optimum is a separate one. With one column, there is no other.
        return [self.with_weights(weight) for weight in (0.4, 0.0025)[: self.dim]]


class Anova(Weighted):
    """ANOVA factors of smoothness nu. Its own parameters are their lengthscales."""

    def __init__(self, coordinates: Coordinates, noise: Prior | None, nu: float) -> None:
        self.nu, self.is_stiff, self.is_rough = nu, nu == math.inf, nu < 2
        self.name = "ANOVA RBF" if self.is_stiff else f"ANOVA Matern {2 * nu:g}/2"
        centre = [math.log(0.5)] * len(coordinates.ordered)
        lengths = Prior(centre, own=0.7, shared=1.0, bounds=(math.log(0.01), math.log(8)))
        super().__init__(coordinates, {"lengthscales": lengths}, noise)

    @property
    def label(self) -> str:
        """Categories have no smoothness."""
        return self.name if self.count else self.name.replace(" Matern 5/2", "")

    def _atom(self, values: Mapping[str, Tensor]) -> Centred:
        fitted = values["columns"], values["lengthscales"]
        return Centred(self.coordinates.ordered, (*fitted, *self.coordinates.nodes), self.nu)

    def _with_slopes(self, atom: Centred, geometry: Distances) -> tuple[Tensor, Slopes]:
        return atom.with_slopes(geometry.gaps, geometry.to_nodes)


class Polynomials(Weighted):
    """Polynomial ANOVA factors. Its own parameters give the degrees' shares of each weight."""

    name, is_stiff = "ANOVA polynomial", True

    def __init__(self, coordinates: Coordinates, noise: Prior | None) -> None:
        shares = Prior([-float(k) for k in range(DEGREE)], own=2.0)
        super().__init__(coordinates, {"degrees": shares}, noise)
        self._coefficients = orthonormal(*coordinates.nodes)

    def admits(self, parameters: Array) -> bool:
        """On an unbounded measure, admit only a fit that leaves nothing to the nugget.

        What a polynomial misses grows in the tails, where a nugget takes it for even noise. It
        would then win on evidence, with a biased integral and a narrow interval.
        """
        is_exact = self.named(parameters)["noise"].item() < _LOG_EXACT_NUGGET
        return self.is_noisy or is_exact or not self.coordinates.tails.any()

    def _atom(self, values: Mapping[str, Tensor]) -> Polynomial:
        shares = values["degrees"].flatten()
        variances = values["columns"] * (shares / shares.sum())
        return Polynomial(self.coordinates.ordered, (variances, self._coefficients))

    def _with_slopes(self, atom: Polynomial, geometry: Distances) -> tuple[Tensor, Slopes]:
        variances = atom.parameters[0]
        features = atom.features(geometry.ordered)[:, :, 0] * variances.sqrt()
        excess = features @ features.mT

        def slopes(others: Tensor) -> list[Tensor]:
            by_weight = excess * others
            degrees = [(p[..., None] * others).mul_(p[:, None]).sum(0) for p in features.unbind(-1)]
            shares = (variances[0, 0] / variances[0].sum())[:, None, None]
            return [by_weight, torch.stack(degrees) - shares * by_weight.sum(0)]

        return excess + 1, slopes


@lru_cache(4)  # Each treatment of each output asks again.
def families(coordinates: Coordinates, noise: Prior | None) -> list[Family]:
    """Return the families that suit the inputs, each after its leader. List a new one here.

    Neighbouring families have neighbouring optima, so only two are searched from scratch.
    """
    alike, free = (Smooth(coordinates, noise, alike) for alike in (True, False))
    smoothness = (2.5, math.inf, 1.5, 0.5) if coordinates.ordered else (2.5,)
    chain = [Anova(coordinates, noise, nu) for nu in smoothness]
    for leader, follower in [(alike, free), *pairwise(chain)]:
        follower.leader = leader
    found: list[Family] = [alike, free, *chain]
    if coordinates.ordered and coordinates.has_light_tails:
        found.append(Polynomials(coordinates, noise))
        found[-1].leader = chain[0]
    if not coordinates.description.descriptors:
        return found
    # The descriptors may be beside the point, so the families with plain labels stay.
    twins = {family: family.on_descriptors() for family in found}
    for twin in twins.values():
        twin.leader = twin.leader and twins[twin.leader]
    return [*found, *twins.values()]


def by_name(own: Sequence[Family], name: str) -> Family | None:
    """Return the family of that name, in its form on descriptors if there are any."""
    named = {family.name: family for family in own}
    return named.get(name + DESCRIBED, named.get(name))
