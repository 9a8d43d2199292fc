"""Exact integrals of products of a surrogate's kernels, quickly enough for a search.

Each kernel is a product over the columns, so each integral is a product of sums over Gauss nodes.
A Matern kernel has a kink at its centre, where a panel must end. The kernels at the known centres
are evaluated once, on fixed panels, and a new point replaces only the panel in which it lies.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property, reduce
from itertools import groupby
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.nn.utils.rnn import pad_sequence

from .._utils.inputs import check_size
from ..embedding._formulas.anova import Centred
from ..embedding._formulas.form import Form, Term
from ..embedding._integrators.grids import _even_edges, _weighted_panels
from ..embedding._integrators.products import ProductIntegrals
from ..measures import Measure

MAX_NODE_ENTRIES = 2**28

_ORDER, _WIDTH = 6, 0.3  # On a panel of so many lengthscales, this order errs by 1e-14.
_NORMAL_LENGTHS = 12  # A normal density varies like a kernel with so many lengths in its range.
_BLOCK = 16  # The points of a block share their new panels, so its cost is quadratic.


class Places(NamedTuple):
    """`d x m` values of the columns, with each centred factor's potentials there."""

    values: Tensor
    potentials: dict[Centred, Tensor]

    def join(self, *others: "Places") -> "Places":
        parts = self, *others
        potentials = {a: torch.cat([p.potentials[a] for p in parts], -1) for a in self.potentials}
        return Places(torch.cat([part.values for part in parts], -1), potentials)


class KernelFactors:
    """Each column's factor of t product kernels. Neighbours of one family share one call."""

    def __init__(self, terms: Sequence[Term]) -> None:
        groups = ([term.atoms for term in group] for _, group in groupby(terms, _family))
        self._batches = [list(map(_stacked, zip(*group, strict=True))) for group in groups]

    def at(self, values: Tensor) -> Places:
        """A potential costs as much as 32 values of its factor, so it is found only once."""
        centred = (a for atoms in self._batches for a in atoms if isinstance(a, Centred))
        potentials = {a: a._potential(a.pick(values.T).T[:, None], a._base.value) for a in centred}
        return Places(values, potentials)

    def __call__(self, left: Places, right: Places) -> Tensor:
        """Return the `d x t x k x m` factors between k and m places."""

        def factor(atom: Any) -> Tensor:
            x, y = atom.pick(left.values.T).T[..., None], atom.pick(right.values.T).T[:, None]
            if not isinstance(atom, Centred):
                return atom.value(x, y)
            sides = left.potentials[atom].mT, right.potentials[atom]
            return atom._combine(atom._base.value(x, y), *sides)

        def of_batch(atoms: list[Any]) -> Tensor:
            if len(atoms) == 1:
                return factor(atoms[0])
            order = np.argsort([column for atom in atoms for column in atom.columns])
            return torch.cat(list(map(factor, atoms)), 1)[:, order.tolist()]

        return torch.cat([of_batch(atoms).transpose(0, 1) for atoms in self._batches], 1)


def _family(term: Term) -> list[tuple[Any, ...]]:
    return [
        (type(atom), *(getattr(atom, f.name) for f in fields(atom) if f.name != "parameters"))
        for atom in term.atoms
    ]


def _stacked(atoms: Sequence[Any]) -> Any:
    parameters = zip(*(atom.parameters for atom in atoms), strict=True)
    return replace(atoms[0], parameters=tuple(map(torch.stack, parameters)))


class AtPoints(NamedTuple):
    """What t kernels give for sets of q new points, beside n centres."""

    with_centres: Tensor  # ... x t x q x n values of the kernels.
    with_set: Tensor  # ... x t x q x q
    cross: Tensor  # ... x (t n + 1) x q integrals of each known function times S.
    among: Tensor  # ... x q x q integrals of S times S.


class Overlaps:
    """Integrals over x among the kernels ``K_k(c_i, x)``, the constant 1 and the sums ``S(z, x)``.

    The centres c are known, z is a new point, and ``S = sum_k share_k K_k``.

    Attributes:
        entries: The size of the largest tensor that it keeps.
    """

    def __init__(
        self, integrals: ProductIntegrals, factors: KernelFactors, centres: Tensor
    ) -> None:
        self.integrals, self.factors, self.centres = integrals, factors, centres
        self._edges, rules = dict[int, Tensor](), []
        for j, (line, rule) in enumerate(zip(integrals.lines, integrals.rules, strict=True)):
            if rule is None:
                self._edges[j] = _edges(line, integrals.kernels[j], centres[:, j])
            rules.append(rule or _weighted_panels(line, self._edges[j], _ORDER))
        nodes, self._weights = _padded(rules)
        self._nodes, self._centres = factors.at(nodes), factors.at(centres.T)
        count = len(integrals.terms) * len(centres)
        self.entries = count * max(nodes.numel(), count)

    def _known_at(self, nodes: Places) -> Tensor:
        """Return the `d x f x m` factors of the f = t n + 1 known functions."""
        return pad(self.factors(self._centres, nodes).flatten(1, 2), (0, 0, 0, 1), value=1.0)

    @cached_property
    def _on_nodes(self) -> Tensor:
        return self._known_at(self._nodes)

    @cached_property
    def known(self) -> Tensor:
        """The `f x f` integrals among the known functions."""
        pairs = zip(self._on_nodes, self._weights, strict=True)
        return reduce(mul, ((rows * weights) @ rows.T for rows, weights in pairs))

    @cached_property
    def grams(self) -> Tensor:
        """The `t x n x n` values of the kernels among the centres."""
        return self.factors(self._centres, self._centres).prod(0)

    def at(self, Z: Tensor, shares: Tensor) -> AtPoints:
        """Evaluate `... x q x d` new points."""
        if not (q := Z.shape[-2]):
            return AtPoints(self.grams[:, :0], self.grams[:, :0, :0], self.known[:, :0], Z[:, :0])
        nodes = self._weights.shape[1] + 2 * _ORDER * q * bool(self._edges)
        size = len(shares) * q * Z.shape[-1] * max(nodes, len(shares) * q)
        remedy = "Ask about fewer points at once, or pass measure.discretize(n)."
        check_size("The points times the nodes and the GPs", size, MAX_NODE_ENTRIES, remedy)
        blocks = Z.reshape(Z.shape[:-2].numel(), *Z.shape[-2:]).split(max(_BLOCK // q, 1))
        parts = map(torch.cat, zip(*(self._block(block, shares) for block in blocks), strict=True))
        return AtPoints(*(part.reshape(*Z.shape[:-2], *part.shape[1:]) for part in parts))

    def _block(self, Z: Tensor, shares: Tensor) -> AtPoints:
        (sets, q, d), t, X = Z.shape, len(shares), Z.flatten(0, 1)
        points, (nodes, weights) = self.factors.at(X.T), self._split_at(X.detach())
        factors = self.factors(points, self._nodes.join(nodes, self._centres, points))
        new, others = factors.split([weights.shape[1], len(self.centres) + len(X)], -1)
        kernels = reduce(mul, others).view(t, sets, q, -1).transpose(0, 1)
        with_centres, with_all = kernels.split([len(self.centres), len(X)], -1)
        with_set = with_all.unflatten(-1, (sets, q)).diagonal(dim1=0, dim2=3).movedim(-1, 0)

        weighted = new * weights[:, None, None]
        fixed, fresh = weighted.flatten(1, 2).split(
            [self._weights.shape[1], nodes.values.shape[1]], -1
        )
        columns = zip(fixed, self._on_nodes, fresh, self._known_at(nodes), strict=True)
        cross = reduce(mul, (torch.addmm(a @ A.T, b, B.T) for a, A, b, B in columns))
        cross = (shares @ cross.view(t, -1)).view(sets, q, -1).mT
        left, right = (
            each.view(d, t, sets, q, -1).transpose(1, 2).flatten(2, 3) for each in (weighted, new)
        )
        among = reduce(mul, left @ right.mT).view(sets, t, q, t, q)
        among = (among * shares.outer(shares)[:, None, :, None]).sum((1, 3))
        return AtPoints(with_centres, with_set, cross, among)

    def _split_at(self, X: Tensor) -> tuple[Places, Tensor]:
        """Return new nodes, and the weights of the fixed and the new. A cut panel has no weight.

        The integrands are continuous, so the cuts need no gradient.
        """
        weights, rules = self._weights.clone(), [(X[:0, 0], X[:0, 0])] * X.shape[1]
        for j, fixed in self._edges.items():
            edges = torch.cat([fixed, X[:, j].clamp(fixed[0], fixed[-1])]).unique()
            origins = torch.searchsorted(fixed, edges[:-1], right=True) - 1
            is_cut = origins.bincount() > 1
            weights[j, : _ORDER * len(is_cut)].view(-1, _ORDER)[is_cut] = 0.0
            pieces = edges.unfold(0, 2, 1)[is_cut[origins]]
            nodes, masses = _weighted_panels(self.integrals.lines[j], pieces, _ORDER)
            rules[j] = nodes.flatten(), masses.flatten()
        nodes, masses = _padded(rules)
        return self.factors.at(nodes), torch.cat([weights, masses], 1)


def _edges(line: Measure, kernels: Sequence[Form], centres: Tensor) -> Tensor:
    """Return the ends of narrow panels, within which no known function has a kink."""
    atoms = [atom for kernel in kernels for atom in kernel.terms[0].atoms]
    ends = _even_edges(line, 1)
    span = ends.diff().item()
    # The width suits a Matern 5/2 kernel. A rougher one decays more slowly, at sqrt(2 nu) / length.
    lengths = [
        own.min().item() * (2.5 / min(getattr(atom, "nu", 2.5), 2.5)) ** 0.5
        for atom in atoms
        if (own := atom.lengthscales()) is not None
    ]
    length = min([span / _NORMAL_LENGTHS if line._as_gaussian() else span, *lengths])
    kinks = ends.new_tensor([kink for atom in atoms for kink in atom.faint_kinks])
    edges = torch.cat([ends, centres, kinks]).clamp(ends[0], ends[1]).unique()
    counts = (edges.diff() / (_WIDTH * length)).ceil().long()
    steps = (edges.diff() / counts).repeat_interleave(counts)
    places = torch.arange(len(steps)).to(counts) - (counts.cumsum(0) - counts).repeat_interleave(
        counts
    )
    return torch.cat([edges[:-1].repeat_interleave(counts) + places * steps, ends[1:]])


def _padded(rules: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Stack the columns' nodes and weights. The shorter rules get nodes of no weight."""
    nodes, weights = (pad_sequence(list(each), True) for each in zip(*rules, strict=True))
    return nodes, weights
