"""The integrals that the IMSPE of a tensor-product kernel needs."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..._utils.blocks import BLOCK
from ..._utils.progress import progress
from ...measures import DiscreteMeasure, Measure, ProductMeasure
from .._formulas.form import Form
from .grids import Tensorised, smooth_rule, split_rule

_LARGEST_GRAPH = 2**21  # Past this, blocks are recomputed in the backward pass.
_MOST_SMOOTH_NODES = 1024  # Past this, a rule that follows the points has fewer.
_MOST_ENTRIES = 2**27


class ProductIntegrals:
    """The integrals over x of K(x, x) and of K(a, x) K(x, b), one column at a time.

    A sum of t tensor products has t^2 pairs of them, whose integrals are products over the columns.
    """

    def __init__(self, terms: Sequence[Tensorised], lines: Sequence[Measure]) -> None:
        self.terms, self.lines = [term for term, _ in terms], lines
        self.kernels = [[columns[j] for _, columns in terms] for j in range(len(lines))]
        pairs = zip(lines, self.kernels, strict=True)
        self.rules = [smooth_rule(line, kernels, _MOST_SMOOTH_NODES) for line, kernels in pairs]

    def _rule(self, j: int, *centres: Tensor) -> tuple[Tensor, Tensor]:
        """Return `... x m x 1` nodes and their weights, for `... x n x 1` centres."""
        if (rule := self.rules[j]) is None:
            batch = torch.broadcast_shapes(*(x.shape[:-2] for x in centres))
            cuts = torch.cat([x[..., 0].expand(*batch, -1) for x in centres], -1)
            rule = split_rule(self.lines[j], cuts, self.kernels[j])
        return rule[0][..., None], rule[1]

    def _coefficients(self, like: Tensor) -> Tensor:
        """Return the terms' `batch x t` coefficients."""
        values = (term.scale(like.new_ones(()), 0) for term in self.terms)
        return torch.stack(torch.broadcast_tensors(*values), -1)

    def diagonal(self, X: Tensor) -> Tensor:
        """Return the `batch` integral of K(x, x). The points X only say where to put panels."""
        return self.diagonals(X).sum(-1)

    def diagonals(self, X: Tensor) -> Tensor:
        """The same for each term: `batch x t`."""
        total = self._coefficients(X)
        for j, kernels in enumerate(self.kernels):
            nodes, weights = self._rule(j, X[..., j, None])
            total = total * torch.stack(
                [(k.diagonal(nodes) * weights).sum(-1) for k in kernels], -1
            )
        return total

    def between(self, A: Tensor, B: Tensor) -> Tensor:
        """Return the `batch x n x k` integrals for `batch x n x d` and `batch x k x d` points."""
        return self.by_terms(A, B).sum((-4, -3))

    def by_terms(self, A: Tensor, B: Tensor) -> Tensor:
        """The same for each pair of terms: `batch x t x t x n x k`."""
        coefficients = self._coefficients(A)
        total = (coefficients[..., None] * coefficients[..., None, :])[..., None, None]
        for j in progress(range(len(self.lines)), "IMSPE"):
            a = A[..., j, None]
            total = total * self._line(j, a, a if B is A else B[..., j, None])
        return total

    def _line(self, j: int, a: Tensor, b: Tensor) -> Tensor:
        """Return column j's `batch x t x t x n x k` integrals."""
        kernels = self.kernels[j]
        nodes, weights = self._rule(j, a) if b is a else self._rule(j, a, b)

        def products(block: Tensor, shares: Tensor) -> Tensor:
            left = torch.cat([kernel.gram(a, block) for kernel in kernels], -2)
            right = left if b is a else torch.cat([k.gram(b, block) for k in kernels], -2)
            return (left * shares[..., None, :]) @ right.mT

        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2], kernels[0].batch_shape)
        t, n, k = len(kernels), a.shape[-2], b.shape[-2]
        total = sum_over_nodes(products, nodes, weights, batch.numel() * t * max(n, k))
        return total.reshape(*total.shape[:-2], t, n, t, k).transpose(-3, -2)

    def grid(self, most: int) -> DiscreteMeasure | None:
        """Return at most so many nodes that give the same integrals, if there are such."""
        rules = [rule for rule in self.rules if rule is not None]
        if len(rules) < len(self.rules):
            return None
        return ProductMeasure(*(DiscreteMeasure(x[:, None], w) for x, w in rules))._enumerate(most)


def are_crowded(form: Form, X: Tensor) -> bool:
    """Return whether the pairs of a sum's terms take too much memory at these points."""
    batch, terms = torch.broadcast_shapes(X.shape[:-2], form.batch_shape), len(form.terms)
    return terms > 1 and batch.numel() * (terms * X.shape[-2]) ** 2 > _MOST_ENTRIES


def sum_over_nodes(
    function: Callable[[Tensor, Tensor], Tensor], nodes: Tensor, weights: Tensor, cost: int
) -> Tensor:
    """Add up `function` of blocks of `... x m x d` nodes and their weights, in bounded memory.

    `cost` is how many numbers it handles for each node.
    """
    size = max(BLOCK // max(cost, 1), 256)
    blocks = list(zip(nodes.split(size, -2), weights.split(size, -1), strict=True))
    if torch.is_grad_enabled() and cost * nodes.shape[-2] > _LARGEST_GRAPH:
        function = partial(checkpoint, function, use_reentrant=False, preserve_rng_state=False)
    return reduce(add, (function(*block) for block in progress(blocks, "IMSPE")))
