"""The integrated posterior variance of a GP, and what new observations take from it.

With c the posterior covariance, observing the points Z removes::

    trace(C^-1 M),    C = c(Z, Z) + noise,    M = integral of c(Z, x) c(x, Z) dmu(x)

The integrals are exact where those of products of the kernels are, and otherwise sums over nodes.
"""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._storage import former_names
from .._utils.inputs import check_size
from .._utils.rows import join_rows
from ..embedding._formulas.form import Form
from ..embedding._integrators.grids import replace_by_nodes, splittable
from ..embedding._integrators.products import ProductIntegrals, are_crowded
from ..measures import DiscreteMeasure
from ..models._average import Average
from ..models._gp import (
    Combination,
    DataKernel,
    GaussianProcess,
    Projection,
    Values,
    append,
    for_sets,
)
from ..quadrature._model.image import Image, join, split
from ..quadrature._model.posteriors import KernelAtPoints, WhitenedGP
from ..quadrature._reduction import NodeSet, Reducible, WeightedVariance
from ._overlaps import MAX_NODE_ENTRIES, KernelFactors, Overlaps

_EPSILON = torch.finfo(torch.float64).eps
# The least variance of a new observation, as a share of the prior's. M is rounded to a share
# epsilon of its own prior size, so that dividing by less would invent gains beside the data.
_LEAST_VARIANCE = _EPSILON**0.5
_FINE_ROUNDING = 1e-8  # Of the share. Past this an exact grid takes over, if there is a small one.
_MOST_ROUNDING = 1e-3  # Past this even a sample is more accurate.
_LARGEST_GRID = 2**14
_BLOCK_POINTS = 512  # A kernel with a kink needs nodes for each new point.
_MOST_KEPT = 2**27  # Kernel values for a surrogate's exact IMSPE, which take 1 GB.
_MOST_WITH_SOURCES = 2**24  # Their matrices have no blocks, and so take longer.


def prediction_variance(gp: Any, image: Image, noise: Tensor, warn: bool) -> Reducible:
    """Return the most accurate rule for a reading's GP, whose new observations have this noise."""
    measures = [measure._simplify() for measure in image.measures]
    kind = SurrogateProducts if isinstance(gp, Average) else KernelProducts
    name = "the surrogate" if isinstance(gp, Average) else gp.kernel.form.name
    what = f"The IMSPE of {name} has no exact rule here"
    if not any(m._as_discrete() for m in measures) and (exact := kind.of(gp, image)):
        rounding = exact.rounding(noise)
        if rounding > _FINE_ROUNDING and (grids := exact.grids()):
            return on_nodes(gp, *_joined(grids, image.shape))
        if rounding <= _MOST_ROUNDING:
            return exact
        what = "The exact IMSPE cancels in float64 for so certain a model"
    rules = [replace_by_nodes(measure, image.size, what if warn else None) for measure in measures]
    return on_nodes(gp, *_joined(rules, image.shape))


def on_nodes(gp: GaussianProcess, nodes: Tensor, weights: Tensor) -> WeightedVariance:
    """Return the sum over `batch x m x d` nodes with `batch x m` weights."""
    Z, batch = gp.members[0].Z, gp.members[0].form.batch_shape
    rows = sum(member.Z.shape[-2] for member in gp.members)
    count = rows * torch.broadcast_shapes(Z.shape[:-2], batch).numel()
    remedy = "Lower num_samples, or use a measure with fewer points."
    what = "The observations times the nodes and the GPs"
    check_size(what, count * nodes.shape[-2], MAX_NODE_ENTRIES, remedy)
    return WeightedVariance(gp, NodeSet(nodes.to(Z)), weights.to(Z))


def _joined(rules: Sequence[DiscreteMeasure], shape: torch.Size) -> tuple[Tensor, Tensor]:
    """Stack the elements' nodes and weights. The shorter rules repeat a node, of no weight."""
    size, device = max(len(rule.points) for rule in rules), rules[0].device
    nodes = [
        r.points[torch.arange(size, device=device).clamp_max(len(r.points) - 1)] for r in rules
    ]
    weights = [pad(rule.weights, (0, size - len(rule.points))) for rule in rules]
    return join(shape, nodes, 2), join(shape, weights, 1)


class _Expanded(NamedTuple):
    """The covariance with each of q points z, as ``c(z, x) = rows(z) b(x) + S(z, x)``.

    The f functions b are known beforehand, and S is the prior covariance.
    """

    values: Projection
    rows: Tensor  # ... x q x f
    times_known: Tensor  # ... x q x f: the rows times the integrals of b b'.
    cross: Tensor  # ... x q x f integrals of S b'.
    among: Tensor  # ... x q x q integrals of S S'.


class _ByProducts:
    """The exact rule. Its subclasses differ in how they tabulate integrals of products of kernels.

    With R the rows of `_Expanded`, and <.> an integral::

        M = R <b b'> R' + R <b S'> + <S b'> R' + <S S'>

    Attributes:
        prior: The `batch` integral of the prior variance.
        cancelled: The `batch` size of the terms that were subtracted from it to give `variance`.
    """

    gp: GaussianProcess
    prior: Tensor
    cancelled: Tensor
    variance: Tensor
    _at_fit: Tensor  # The variance before any update.

    def _expand(self, Z: Tensor) -> _Expanded:
        raise NotImplementedError

    def grids(self) -> list[DiscreteMeasure]:
        """Return nodes for each element that give the same integrals, if they are worth using."""
        return []

    def rounding(self, noise: Tensor) -> float:
        """Estimate the rounding error of a share, for new observations of `batch x k` noise."""
        least = noise.amin(-1).maximum(_LEAST_VARIANCE * self.prior)
        error = 4 * self.cancelled + 16 * self.prior**2 / least
        return (_EPSILON * error / self._at_fit.clamp_min(1e-300)).max().item()

    def _removed(self, Z: Tensor, noise: Tensor) -> Tensor:
        values, rows, times_known, cross, among = self._expand(Z)
        half = rows @ (times_known / 2 + cross).mT
        factor = self.gp.observed_factor(values, noise, _LEAST_VARIANCE * self.prior[..., None])
        removed = torch.cholesky_solve(among + half + half.mT, factor)
        return removed.diagonal(dim1=-2, dim2=-1).sum(-1)


class KernelProducts(_ByProducts):
    """For a GP of one kernel, of any batch shape. The known functions are ``K(data, x)``.

    With A the covariance of the data, ``variance = prior - trace(A^-1 <b b'>)``.

    Args:
        parts: The integrals for each element of a batched input transform of this `shape`.
    """

    gp: WhitenedGP

    def __init__(
        self, gp: WhitenedGP, parts: Sequence[ProductIntegrals], shape: torch.Size
    ) -> None:
        self.gp, self.parts, self.shape, X = gp, parts, shape, gp.kernel.Z
        self._known = self._between(X, X)
        slices = zip(parts, split(shape, X), strict=True)
        self.prior = join(shape, [part.diagonal(points) for part, points in slices], 0)
        terms = torch.cholesky_inverse(gp.factor) * self._known
        self.variance = self._at_fit = self.prior - terms.sum((-2, -1))
        self.cancelled = torch.linalg.matrix_norm(terms)

    @classmethod
    def of(cls, gp: WhitenedGP, image: Image) -> Self | None:
        if are_crowded(gp.kernel.form, gp.kernel.Z):
            return None
        pairs = image.elements(gp.kernel)
        splits = [each for form, m in pairs if (each := splittable(form, m._simplify()))]
        if len(splits) < len(pairs):
            return None
        return cls(gp, [ProductIntegrals(*each) for each in splits], image.shape)

    def grids(self) -> list[DiscreteMeasure]:
        grids = [grid for part in self.parts if (grid := part.grid(_LARGEST_GRID))]
        return grids if len(grids) == len(self.parts) else []

    def _between(self, A: Tensor, B: Tensor) -> Tensor:
        left = split(self.shape, A)
        slices = zip(self.parts, left, left if B is A else split(self.shape, B), strict=True)
        return join(self.shape, [part.between(a, b) for part, a, b in slices], 2)

    def _expand(self, Z: Tensor) -> _Expanded:
        def with_known(points: Tensor) -> Tensor:
            blocks = points.split(_BLOCK_POINTS, -2)
            return torch.cat([self._between(self.gp.kernel.Z, block) for block in blocks], -1)

        values, batch = self.gp.project(Values(Z)), self.variance.shape
        rows = -for_sets(lambda white: self.gp.weights(white.mT), values.lost, batch)
        times_known = for_sets(lambda own: self._known @ own.mT, rows, batch)
        cross = for_sets(with_known, Z, batch)
        return _Expanded(values, rows, times_known, cross, self._between(Z, Z))

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        return self._removed(Z, noise)

    def extend(self, Z: Tensor, noise: Tensor) -> "KernelProducts":
        """The points join the data, and so the known functions."""
        assert self.gp.noise is not None
        X, noise = append(self.gp.kernel.Z, self.gp.noise, Z, noise)
        kernel = KernelAtPoints(self.gp.kernel.form, X)
        gp = WhitenedGP.of_data(kernel, torch.zeros_like(noise), noise)
        return KernelProducts(gp, self.parts, self.shape)


class SurrogateProducts(_ByProducts):
    """For a surrogate. The known functions are 1, and each member's ``K_k(data, x)``.

    With member k's share s_k, its matrix A_k and its known functions b_k::

        variance = prior - sum_k s_k trace(A_k^-1 <b_k b_k'>) + <|gained|^2>

    The points that have been observed or are pending since the fit stand at the head of each set.
    """

    gp: Average

    def __init__(self, gp: Average, overlaps: Overlaps) -> None:
        self.gp, self.overlaps, X = gp, overlaps, gp.transfer.centres
        known = overlaps.known[:-1, :-1]
        self.prior = gp.total(overlaps.integrals.diagonals(X).unbind(-1))

        def squared(functions: Combination) -> tuple[Tensor, Tensor]:
            """Return the integral of their squares, and the size of the terms that it adds."""
            squares = (rows := self._rows(functions))[:, :-1].square()
            size = (squares @ known.square() * squares).sum().sqrt()
            return (rows @ overlaps.known * rows).sum(), size

        if gp.transfer.sources:  # Each member's data are then known through several kernels.
            loss, size = squared(gp.lost())
        else:
            products = known.view(len(gp.parts), len(X), len(gp.parts), len(X))
            inverses = [torch.cholesky_inverse(member.system.factor) for member in gp.members]
            terms = gp.total([each * products[k, :, k] for k, each in enumerate(inverses)])
            loss, size = terms.sum(), terms.norm()
        gain, self.cancelled = squared(gp.gained())
        self.cancelled += size
        self.variance = self._at_fit = self.prior - loss + gain + gp.all_white
        self._head = X[:0], gp.sample.y[:0]
        if gp.update is not None:
            self._lead_with(gp.update.Z, gp.update.noise)

    @classmethod
    def of(cls, gp: Average, image: Image) -> Self | None:
        X, terms = gp.transfer.centres, [member.form.terms[0] for member in gp.members]
        form = Form(terms, X.shape[-1], torch.Size())
        if gp.bumps or are_crowded(form, X) or not (columns := splittable(form, image.measures[0])):
            return None
        overlaps = Overlaps(ProductIntegrals(*columns), KernelFactors(terms), X)
        most = _MOST_WITH_SOURCES if gp.transfer.sources else _MOST_KEPT
        return cls(gp, overlaps) if overlaps.entries <= most else None

    def _lead_with(self, Z: Tensor, noise: Tensor) -> None:
        """Add points to the head. Without a batch, their kernels join the known functions."""
        self._head = Z, noise = append(*self._head, Z, noise)
        if Z.ndim == 2:
            centres = torch.cat([self.gp.transfer.centres, Z.detach()])
            overlaps = Overlaps(self.overlaps.integrals, self.overlaps.factors, centres)
            if overlaps.entries <= _MOST_KEPT:
                self.overlaps = overlaps
        self.variance = self._at_fit - self._removed(Z, noise)

    def _rows(self, functions: Combination) -> Tensor:
        """Return some functions' coefficients of the known ones."""
        known = functions.coefficients[..., : len(self.overlaps.centres)]
        return torch.cat([known.flatten(-2), functions.constant[..., None]], -1)

    def _expand(self, Z: Tensor) -> _Expanded:
        evaluated = _Evaluated(Z, self.gp, self.overlaps)
        values, new = self.gp.project_on_fit(evaluated), evaluated.new
        rows = self._rows(self.gp.covariances_with(Z, values))
        first = Z.shape[-2] - new.among.shape[-1]  # The rows of these points include their S.
        cross, among = pad(new.cross.mT, (0, 0, first, 0)), pad(new.among, (first, 0, first, 0))
        return _Expanded(values, rows, rows @ self.overlaps.known, cross, among)

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        return self._removed(*append(*self._head, Z, noise)) - (self._at_fit - self.variance)

    def extend(self, Z: Tensor, noise: Tensor) -> Self:
        result = copy(self)
        result._lead_with(Z, noise)
        return result


class _Evaluated(Values):
    """Values at the known centres that are no data, and then at new points.

    One pass gives the kernels there and their integrals, which halves the time of a search.
    """

    def __init__(self, Z: Tensor, gp: Average, overlaps: Overlaps) -> None:
        super().__init__(Z)
        n = len(gp.transfer.centres)
        known, shares = overlaps.grams[:, n:], Z.new_tensor([*gp.shares, *gp.transfer.shares])
        self.new = new = overlaps.at(Z[..., known.shape[1] :, :], shares)
        with_data, with_known = join_rows(known, new.with_centres, -2).tensor_split([n], -1)
        with_new = torch.cat([new.with_centres[..., n:].mT, new.with_set], -2)
        among = torch.cat([with_known, with_new], -1)
        spans = *[slice(len(gp.sample.Z))] * len(gp.parts), *gp.transfer.spans()
        triples = zip(gp.members, with_data.unbind(-3), spans, strict=True)
        self._with_data = {member: rows[..., span] for member, rows, span in triples}
        self._among = dict[DataKernel, Tensor](zip(gp.members, among.unbind(-3), strict=True))

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        return self._with_data[member] if Z is member.Z else super().with_points(member, Z)

    def among(self, member: DataKernel) -> Tensor:
        return self._among[member]


__getattr__ = former_names(__name__)
