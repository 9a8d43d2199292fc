"""A kernel averaged over some or all of its columns."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.blocks import BLOCK
from ..measures import Measure
from ._embedding import Embedding
from ._formulas.atoms import Atom, NoIntegrator, distances, take
from ._formulas.factors import Factors, per_column
from ._formulas.form import Form, Term
from ._formulas.radial import Radial, RadialPower
from ._formulas.stationary import Gaussian
from ._integrators.mixing import nodes_first


class _Split(NamedTuple):
    """A term as ``outer(x, x') sum_i weight_i exp(-(rate_i r)^2) inner_i(e, e')``.

    The sum is the mixture of Gaussians of a radial atom that reads both the kept columns x and the
    averaged ones e, and r is its distance in x. Without one, there is no sum and no r.
    The index i is a batch dimension before the kernel's.
    """

    outer: Form
    inner: Form
    weights: Tensor | None = None  # nodes x batch x 1
    rates: Tensor | None = None  # nodes x batch x 1
    scales: Tensor | None = None  # `batch x 1 x kept` factors of the differences in r.


class PartialEmbedding:
    """The covariances of ``g(x) = integral of f(x, e) dmu(e)``, for a GP f with this kernel::

        with f:     integral of K((x, e), X) dmu(e)
        with g:     double integral of K((x, e), (x', e')) dmu(e) dmu(e')

    Each term is a kernel of x times one of e, or a mixture of such, whose integrals are an
    `Embedding`'s. Raises `NoIntegrator` for a kernel that is not.

    Args:
        measure: A measure on the sorted `columns`; None if there are none.
        X: The `batch x n x d` points of the data, at which f is wanted most often.
        warn: Whether to warn if a sample of the default size replaces the measure.

    Attributes:
        is_sampled: Whether a sample stands for the measure.
    """

    def __init__(
        self,
        form: Form,
        measure: Measure | None,
        columns: list[int],
        X: Tensor,
        num_samples: int | None,
        warn: bool = True,
    ) -> None:
        self.columns, self.kept = columns, [j for j in range(form.dim) if j not in columns]
        self.X, self.depth = X[..., self.kept], max(len(form.batch_shape), X.ndim - 2)
        if self.kept:
            self.splits = [self._split(term, form, columns) for term in form.terms]
        else:  # The kernel stays whole, since a user's closed form may be for all of it.
            self.splits = [_Split(Form([Term(())], 0, form.batch_shape), form)]
        self.parts = [] if measure is None else self._embed(measure, num_samples, warn)
        self.is_sampled = any(part.measure._samples_within() for part in self.parts)
        self.potentials = self._potentials(X)

    def _embed(self, measure: Measure, num_samples: int | None, warn: bool) -> list[Embedding]:
        parts = []
        for split in self.splits:
            parts.append(part := Embedding(split.inner, measure, num_samples, warn=warn))
            if part.method == "sampled":  # Then all the terms must use the one sample.
                return [Embedding(each.inner, part.measure) for each in self.splits]
        return parts

    def _potentials(self, X: Tensor) -> list[Tensor]:
        if not self.parts:
            return [X.new_ones(1)] * len(self.splits)
        points = take(X, self.columns)
        return [
            part.potential(points if split.rates is None else self._with_node_axis(points))
            for part, split in zip(self.parts, self.splits, strict=True)
        ]

    @cached_property
    def energies(self) -> list[Tensor]:
        """Only `among` needs these, whose cost is quadratic in a measure's nodes."""
        return [part.energy()[..., None] for part in self.parts] or self.potentials

    def _with_node_axis(self, matrices: Tensor) -> Tensor:
        return matrices[(None,) * (self.depth + 2 - matrices.ndim)].unsqueeze(-self.depth - 3)

    def _split(self, term: Term, form: Form, columns: list[int]) -> _Split:
        def straddles(atom: Atom) -> bool:
            return not isinstance(atom, Factors) and len({c in columns for c in atom.columns}) > 1

        joint = [atom for atom in term.atoms if straddles(atom)]
        rest = Term(tuple(atom for atom in term.atoms if not straddles(atom)))
        outer = Term(rest.atoms_on(self.kept), term.coefficient)
        outer_form = Form([outer], len(self.kept), form.batch_shape)

        def inner(batch: Sequence[int], *gaussians: Atom) -> Form:
            atoms = Term((*gaussians, *rest.atoms)).atoms_on(columns)
            return Form([Term(atoms)], len(columns), torch.Size(batch), form.name)

        if not joint:
            return _Split(outer_form, inner(form.batch_shape))
        radial = joint[0]
        if len(joint) > 1 or not isinstance(radial, Radial) or isinstance(radial, RadialPower):
            raise NoIntegrator
        mixture = radial.mixture(lambda: NotImplemented, self.X.device)  # It needs no geometry.
        rates, weights = (nodes_first(part, self.depth) for part in mixture[:2])
        own = self.X.new_ones(1, len(radial.columns)) * radial.rates
        gaussians = Gaussian(radial.columns, (per_column(rates[..., None] * own, own.shape[-1]),))
        scales = own.new_zeros(*own.shape[:-1], form.dim)
        scales[..., list(radial.columns)] = own
        batch = len(rates), *[1] * (self.depth - len(form.batch_shape)), *form.batch_shape
        return _Split(outer_form, inner(batch, gaussians), weights, rates, scales[..., self.kept])

    @property
    def _most_nodes(self) -> int:
        return max(1 if split.weights is None else split.weights.numel() for split in self.splits)

    def with_points(self, X: Tensor, Z: Tensor) -> Tensor:
        """As `with_data`, for f at any `... x n x d` points."""
        potentials = self._potentials(X)
        if not self.kept and Z.shape[-2] == 1:  # The one integral, which a search asks for often.
            return potentials[0][..., None]
        return self._sum(X[..., self.kept], Z, potentials)

    def with_data(self, Z: Tensor) -> Tensor:
        """Return the `batch x n x k` covariances of f at X with g at `batch x k x kept` points."""
        size = max(16 * BLOCK // max(self._most_nodes * self.X.shape[:-1].numel(), 1), 16)
        blocks = (self._sum(self.X, block, self.potentials) for block in Z.split(size, -2))
        return torch.cat(list(blocks), -1)

    def among(self, Z: Tensor) -> Tensor:
        """Return the `... x batch x q x q` covariances of g among `... x batch x q x kept`."""
        size = max(16 * BLOCK // max(self._most_nodes * Z.shape[:-1].numel(), 1), 1)
        blocks = (self._sum(Z, block, self.energies) for block in Z.split(size, -2))
        return torch.cat(list(blocks), -1)

    def _sum(self, A: Tensor, B: Tensor, integrals: Sequence[Tensor]) -> Tensor:
        """Add up the terms, given the `nodes x batch x (a or 1)` integrals of their inner parts."""
        terms = []
        for split, integral in zip(self.splits, integrals, strict=True):
            values = integral[..., None]
            if split.weights is not None and split.rates is not None and split.scales is not None:
                squares = self._with_node_axis(distances(A, B, split.scales).square())
                gaussians = (squares * -split.rates[..., None].square()).exp()
                values = (split.weights[..., None] * values * gaussians).sum(-self.depth - 3)
            terms.append(split.outer.gram(A, B) * values)
        return reduce(add, terms)
