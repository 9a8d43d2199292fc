"""A kernel averaged over some of its columns."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import torch
from torch import Tensor

from .._utils.blocks import BLOCK
from ..measures import Measure
from ._embedding import DEFAULT_SAMPLES, Embedding
from ._formulas.atoms import Atom, NoIntegrator, distances, take
from ._formulas.factors import Factors, per_column
from ._formulas.form import Form, Term
from ._formulas.radial import Radial, RadialPower
from ._formulas.stationary import Gaussian
from ._integrators.grids import replace_by_nodes
from ._integrators.mixing import nodes_first


class _Split(NamedTuple):
    """A term as ``outer(x, x') sum_i weight_i exp(-(rate_i r)^2) inner_i(e, e')``.

    The sum is the mixture of Gaussians of a radial atom that reads both the kept columns x and the
    averaged ones e, and r is its distance in x. Without one, the sum has a single term and no r.
    The index i is a batch dimension before the kernel's.
    """

    outer: Form
    inner: Form
    weights: Tensor  # nodes x batch x 1
    rates: Tensor | None = None  # nodes x batch x 1
    scales: Tensor | None = None  # `batch x 1 x kept` factors of the differences in r.


class PartialEmbedding:
    """The covariances of ``g(x) = integral of f(x, e) dmu(e)``, for a GP f with this kernel::

        with f:     integral of K((x, e), X) dmu(e)
        with g:     double integral of K((x, e), (x', e')) dmu(e) dmu(e')

    Each term is a kernel of x times one of e, or a mixture of such, whose integrals are an
    `Embedding`'s. Raises `NoIntegrator` for a kernel that is not.

    Args:
        measure: A probability measure on the sorted `columns`; None if there are none.
        X: The `batch x n x d` points at which f is wanted.
        with_energy: Whether `among` is wanted, whose cost is quadratic in a measure's nodes.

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
        with_energy: bool = True,
    ) -> None:
        self.kept = [column for column in range(form.dim) if column not in columns]
        self.X, self.depth = X[..., self.kept], max(len(form.batch_shape), X.ndim - 2)
        self.splits = [self._split(term, form, columns) for term in form.terms]
        ones = X.new_ones(1)
        self.potentials, self.energies = [ones] * len(form.terms), [ones] * len(form.terms)
        self.is_sampled = False
        if measure is not None:
            parts = [Embedding(split.inner, measure, warn=False) for split in self.splits]
            if any(part.method == "sampled" for part in parts):  # Then all must use one sample.
                what = f"No exact rule integrates {form.name} under this {type(measure).__name__}"
                size, warning = num_samples or DEFAULT_SAMPLES, None if num_samples else what
                nodes = replace_by_nodes(measure, size, warning, allow_grid=False)
                parts = [Embedding(split.inner, nodes) for split in self.splits]
            self.potentials = [part.potential(take(X, columns)) for part in parts]
            self.energies = [part.energy()[..., None] for part in parts if with_energy]
            self.is_sampled = any(part.measure._samples_within() for part in parts)

    def _split(self, term: Term, form: Form, columns: list[int]) -> _Split:
        def straddles(atom: Atom) -> bool:
            return not isinstance(atom, Factors) and len({c in columns for c in atom.columns}) > 1

        joint = [atom for atom in term.atoms if straddles(atom)]
        rest = Term(tuple(atom for atom in term.atoms if not straddles(atom)))
        outer = Term(rest.atoms_on(self.kept), term.coefficient)
        outer_form = Form([outer], len(self.kept), form.batch_shape)
        batch = (1,) * (self.depth - len(form.batch_shape)) + form.batch_shape

        def inner(count: int, *gaussians: Atom) -> Form:
            atoms = Term((*gaussians, *rest.atoms)).atoms_on(columns)
            return Form([Term(atoms)], len(columns), torch.Size([count, *batch]), form.name)

        if not joint:
            return _Split(outer_form, inner(1), self.X.new_ones(1, *[1] * self.depth, 1))
        radial = joint[0]
        if len(joint) > 1 or not isinstance(radial, Radial) or isinstance(radial, RadialPower):
            raise NoIntegrator
        mixture = radial.mixture(lambda: NotImplemented, self.X.device)  # It needs no geometry.
        rates, weights = (nodes_first(part, self.depth) for part in mixture[:2])
        own = self.X.new_ones(1, len(radial.columns)) * radial.rates
        gaussians = Gaussian(radial.columns, (per_column(rates[..., None] * own, own.shape[-1]),))
        scales = own.new_zeros(*own.shape[:-1], form.dim)
        scales[..., list(radial.columns)] = own
        return _Split(
            outer_form, inner(len(rates), gaussians), weights, rates, scales[..., self.kept]
        )

    def with_data(self, Z: Tensor) -> Tensor:
        """Return the `batch x n x k` covariances of f at X with g at `batch x k x kept` points."""
        most = max(split.weights.numel() for split in self.splits)
        size = max(16 * BLOCK // max(most * self.X.shape[:-1].numel(), 1), 16)
        blocks = (self._sum(self.X, block, self.potentials) for block in Z.split(size, -2))
        return torch.cat(list(blocks), -1)

    def among(self, Z: Tensor) -> Tensor:
        """Return the `... x batch x q x q` covariances of g among `... x batch x q x kept`."""
        most = max(split.weights.numel() for split in self.splits)
        size = max(16 * BLOCK // max(most * Z.shape[:-1].numel(), 1), 1)
        blocks = (self._sum(Z, block, self.energies) for block in Z.split(size, -2))
        return torch.cat(list(blocks), -1)

    def _sum(self, A: Tensor, B: Tensor, integrals: Sequence[Tensor]) -> Tensor:
        """Add up the terms, given the `nodes x batch x (a or 1)` integrals of their inner parts."""
        terms = []
        for split, integral in zip(self.splits, integrals, strict=True):
            values = (split.weights * integral)[..., None]
            if split.rates is None or split.scales is None:
                values = values[0]
            else:
                squares = distances(A, B, split.scales).square()
                squares = squares[(None,) * (self.depth + 2 - squares.ndim)].unsqueeze(
                    -self.depth - 3
                )
                gaussians = (squares * -split.rates[..., None].square()).exp()
                values = (values * gaussians).sum(-self.depth - 3)
            terms.append(split.outer.gram(A, B) * values)
        return reduce(add, terms)
