"""The algebra of a fitted GP, on which every integral, average, draw and acquisition is written.

Whatever is wanted of f is a set of linear `Functionals`: its values, its averages or its integral.
A GP `project`s them on its data, and then gives the covariances `among` them, or `cross` them with
values. The surrogate's `Average` is such a GP, and so are those that `quadrature` reads from the
models of BoTorch and GPyTorch.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from .._utils.rows import join_rows
from ..embedding._formulas.form import Form

_BLOCK_ENTRIES = 2**22  # Of a kernel's factors, of which there is one for each column.
_STRIP = 128


class DataKernel(Protocol):
    """A kernel and its `batch x n x d` data points Z. A GP's prior is a sum of these members."""

    form: Form
    Z: Tensor

    def with_data(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the kernel between `... x d` points and the n of the data, and at each itself."""


class Functionals:
    """`... x q` linear functionals of f, known by their prior covariances under any member.

    Attributes:
        mass: What each makes of the constant 1.
        whiteness: The share of the variance of white noise that each keeps.
        whitened: Each member's ``L^-1`` times their covariances with its data. A GP may leave
            these here, so that the outputs which share a member solve only once.
        by_source: Likewise, what each source of a surrogate says of them.
    """

    mass: Tensor | float = 1.0
    whiteness: Tensor | float = 1.0

    def __init__(self) -> None:
        self.whitened: dict[DataKernel, Tensor] = {}
        self.by_source: dict[object, tuple[Projection, Tensor]] = {}

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        """Return their `... x q x k` covariances with the values at `... x k x d` points."""
        raise NotImplementedError

    def among(self, member: DataKernel) -> Tensor:
        """Return their `... x q x q` covariances."""
        raise NotImplementedError

    def diagonal(self, member: DataKernel) -> Tensor:
        return self.among(member).diagonal(dim1=-2, dim2=-1)

    def of(self, function: torch.nn.Module) -> Tensor:
        """Return what they make of a known function, such as a prior mean."""
        raise NotImplementedError


class Values(Functionals):
    """The values at `... x q x d` points in the kernel's coordinates."""

    def __init__(self, Z: Tensor) -> None:
        super().__init__()
        self.Z, self._diagonals = Z, dict[DataKernel, Tensor]()

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        if Z is member.Z:
            gram, self._diagonals[member] = member.with_data(self.Z)
            return gram
        if batch := member.form.batch_shape:
            return for_sets(lambda rows: member.form.gram(Z, rows), self.Z, batch, Z.shape[:-2])
        if Z.ndim > 2:
            return member.form.gram(self.Z, Z)
        return member.form.gram(self.Z.flatten(0, -2), Z).unflatten(0, self.Z.shape[:-1])

    def among(self, member: DataKernel) -> Tensor:
        if (q := self.Z.shape[-2]) == 1:
            return self.diagonal(member)[..., None]
        if (
            self.Z.ndim == 2
            and q > 2 * _STRIP
            and not (self.Z.requires_grad or member.form.batch_shape)
        ):
            return _by_strips(member.form, self.Z)
        blocks = self.Z.split(max(_BLOCK_ENTRIES // max(self.Z.numel(), 1), 1), -2)
        if len(blocks) == 1:
            return member.form.gram(self.Z, self.Z)
        batch = torch.broadcast_shapes(self.Z.shape[:-2], member.form.batch_shape)
        gram = self.Z.new_empty(*batch, q, q)
        for place, block in enumerate(blocks):
            rows = gram.narrow(-2, place * blocks[0].shape[-2], block.shape[-2])
            rows.copy_(member.form.gram(block, self.Z))
        return gram

    def diagonal(self, member: DataKernel) -> Tensor:
        if member in self._diagonals:
            return self._diagonals[member]
        return member.form.diagonal(self.Z)

    def of(self, function: torch.nn.Module) -> Tensor:
        return function(self.Z)


def _by_strips(form: Form, Z: Tensor) -> Tensor:
    """Return a large kernel matrix from its lower half, in strips that stay in the cache."""
    gram = Z.new_empty(len(Z), len(Z))
    for start in range(0, len(Z), _STRIP):
        end = start + _STRIP
        gram[start:end, :end] = strip = form.gram(Z[start:end], Z[:end])
        gram[:start, start:end] = strip[:, :start].T
    return gram


class Projection(NamedTuple):
    """What a GP's data say of some functionals. Their covariances are::

        prior - lost lost' + gained gained' - explained explained'

    The data take away `lost`, and the observations of an update `explained`. Whatever the GP does
    not know besides f, such as its constant, adds `gained`.
    """

    functionals: Functionals
    mean: Tensor  # ... x q
    lost: Tensor  # ... x q x a
    gained: Tensor  # ... x q x b
    explained: Tensor | None = None  # ... x q x k


class Combination(NamedTuple):
    """Functions ``constant + sum_k K_k(x, centres) @ coefficients_k``, over the members k.

    They add any `heights` times the GP's `bumps`.
    """

    constant: Tensor  # ... x r
    centres: Tensor  # ... x c x d
    coefficients: Tensor  # ... x r x members x c
    heights: Tensor | None = None  # ... x r x bumps


class Update(NamedTuple):
    """Observations at `batch x k x d` points, made since the fit."""

    Z: Tensor
    y: Tensor
    noise: Tensor
    projection: Projection
    factor: Tensor  # Of their covariance matrix, with the noise.

    def whiten(self, rows: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.mT, rows, upper=True, left=False)

    def coefficients(self, residuals: Tensor) -> Tensor:
        """Apply the inverse of that matrix to `... x r x k` rows."""
        return torch.cholesky_solve(residuals.mT, self.factor).mT

    @property
    def residual(self) -> Tensor:
        """The `batch x 1 x k` errors of the prediction."""
        return (self.y - self.projection.mean).unsqueeze(-2)


class GaussianProcess:
    """A GP given its data, in its kernel's units. It does not change once it is made.

    A subclass writes the methods that raise `NotImplementedError`.

    Attributes:
        bumps: Kernels at one point each. The GP adds an unknown multiple of each to f.
    """

    update: Update | None = None
    bumps: Sequence[DataKernel] = ()

    @property
    def members(self) -> Sequence[DataKernel]:
        raise NotImplementedError

    def total(self, values: Iterable[Tensor]) -> Tensor:
        """Add up what the members' kernels give, each times its share of the prior."""
        raise NotImplementedError

    def project_on_fit(self, functionals: Functionals) -> Projection:
        """As `project`, but without any update."""
        raise NotImplementedError

    def least_variance(self, values: Projection) -> Tensor:
        """Return the `... x 1` variance below which a new observation is lost in rounding."""
        raise NotImplementedError

    def mean(self) -> Combination:
        """Return the posterior mean as one function."""
        raise NotImplementedError

    def _unresolved(self, own: Projection, prior: Tensor) -> Tensor | float:
        """Return any variance that the GP has besides its kernels', given the prior variances."""
        return 0.0

    def expansions(self, functions: Combination) -> Iterator[tuple[DataKernel, Tensor, Tensor]]:
        """Yield each kernel of some functions, with its c centres and `... x r x c` factors."""
        for member, rows in zip(self.members, functions.coefficients.unbind(-2), strict=True):
            yield member, functions.centres, rows
        if functions.heights is not None:
            for k, bump in enumerate(self.bumps):
                yield bump, bump.Z, functions.heights[..., k, None]

    def project(self, functionals: Functionals) -> Projection:
        own = self.project_on_fit(functionals)
        if (update := self.update) is None:
            return own
        explained = update.whiten(self.cross(own, update.projection, update.Z))
        mean = own.mean + (explained * update.whiten(update.residual)).sum(-1)
        return own._replace(mean=mean, explained=explained)

    def cross(self, left: Projection, right: Projection, Z: Tensor) -> Tensor:
        """Return the `... x q x k` covariances with `right`, which are the values at Z."""
        prior = self.total(left.functionals.with_points(member, Z) for member in self.members)
        covariance = prior - _inner(left.lost, right.lost) + _inner(left.gained, right.gained)
        if left.explained is None or right.explained is None:
            return covariance
        return covariance - _inner(left.explained, right.explained)

    def among(self, own: Projection) -> Tensor:
        """Return the `... x q x q` covariance matrix."""
        prior = self.total(own.functionals.among(member) for member in self.members)
        unresolved = self._unresolved(own, prior.diagonal(dim1=-2, dim2=-1))
        covariance = (prior - own.lost @ own.lost.mT).add_(own.gained @ own.gained.mT)
        covariance.diagonal(dim1=-2, dim2=-1).add_(unresolved)
        if own.explained is None:
            return covariance
        return covariance - own.explained @ own.explained.mT

    def variances(self, own: Projection) -> Tensor:
        """Return its diagonal."""
        prior = self.total(own.functionals.diagonal(member) for member in self.members)
        variances = prior - own.lost.square().sum(-1) + own.gained.square().sum(-1)
        if own.explained is not None:
            variances = variances - own.explained.square().sum(-1)
        return variances.clamp_min(0) + self._unresolved(own, prior)

    def moments(self, functionals: Functionals, joint: bool) -> tuple[Tensor, Tensor]:
        """Return the `... x q` means, and the `... x q x q` covariances or just the variances."""
        own = self.project(functionals)
        if joint:
            return own.mean, self.among(own).expand(*own.mean.shape, -1)
        return own.mean, self.variances(own).expand_as(own.mean)

    def observed_factor(
        self, values: Projection, noise: Tensor, least: Tensor | None = None
    ) -> Tensor:
        """Return the Cholesky factor of the covariances of some values, with `... x q` noise.

        Rounding can leave the covariance of repeated or well-predicted points indefinite, so the
        eigenvalues are lifted to `least_variance`, and to `least` if that is given.
        """
        covariance, floor = self.among(values), self.least_variance(values)
        identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
        covariance = covariance + noise[..., None] * identity
        floor = (floor if least is None else floor.maximum(least)).clamp_min(1e-300)
        lift = (floor - torch.linalg.eigvalsh(covariance.detach())[..., :1]).clamp_min(0)
        return torch.linalg.cholesky(covariance + lift[..., None] * identity)

    def expecting(self, Z: Tensor, noise: Tensor) -> Self:
        """Return this GP once its own predictions at `... x k x d` points have been observed."""
        y = self.project(Values(Z)).mean
        if (update := self.update) is not None:
            y, (Z, noise) = join_rows(update.y, y, -1), append(update.Z, update.noise, Z, noise)
        result, values = copy(self), self.project_on_fit(Values(Z))
        result.update = Update(Z, y, noise, values, self.observed_factor(values, noise))
        return result


def for_sets(function: Callable[[Tensor], Tensor], sets: Tensor, *batches: Sequence[int]) -> Tensor:
    """Apply a map from `batch x k x a` rows to `batch x b x k` columns to `... x q x a` sets.

    The result is `... x q x b`. The sets that share an element of a model's batch become rows of
    one call, where broadcasting would copy the model's matrices for each set.
    """
    if not any(batches):
        columns = function(sets.flatten(0, -2))
        return columns.mT.reshape(*sets.shape[:-1], len(columns))
    batch = torch.broadcast_shapes(*batches)
    shape = torch.broadcast_shapes(sets.shape[:-2], batch)
    padded = (1,) * (len(shape) - len(batch)) + batch
    shared = [axis for axis, size in enumerate(padded) if size == 1]
    last = list(range(len(shape) - len(shared), len(shape)))
    sets = sets.expand(*shape, -1, -1).movedim(shared, last)
    layout = sets.shape[:-1]
    columns = function(sets.reshape(*batch, layout.numel() // batch.numel(), sets.shape[-1]))
    return columns.mT.reshape(*layout, columns.shape[-2]).movedim(last, shared)


def append(X: Tensor, noise: Tensor, Z: Tensor, new_noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the points X and their noise, followed by Z and its `... x (q or 1)` noise."""
    new_noise = new_noise.expand(*new_noise.shape[:-1], Z.shape[-2])
    return join_rows(X, Z, -2), join_rows(noise, new_noise, -1)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """Unlike a matrix product, this does not copy the long rows for each batch that they meet."""
    return torch.einsum("...qn,...kn->...qk", left, right)
