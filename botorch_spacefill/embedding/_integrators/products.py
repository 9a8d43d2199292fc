"""The integrals that the IMSPE of a tensor-product kernel needs."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import product
from operator import add

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..._utils.blocks import BLOCK
from ..._utils.progress import progress
from ...measures import Measure
from .._formulas.form import Form
from .grids import Tensorised, split_rule

_LARGEST_GRAPH = 2**21  # Past this, blocks are recomputed in the backward pass.


def product_integrals(
    terms: Sequence[Tensorised], lines: Sequence[Measure], X: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the integrals of K(x, x), and of K(x, a) K(x, b) for a and b in `batch x n x d` X."""
    pairs = list(product(range(len(terms)), range(len(terms))))
    one = X.new_ones(())
    diagonals = [term.scale(one, 0) for term, _ in terms]
    products = [(diagonals[s] * diagonals[t])[..., None, None] for s, t in pairs]
    for j, line in enumerate(progress(lines, "IMSPE")):
        kernels = [columns[j] for _, columns in terms]
        own, mixed = _line_integrals(kernels, line, X[..., j, None], pairs)
        diagonals = [a * b for a, b in zip(diagonals, own, strict=True)]
        products = [a * b for a, b in zip(products, mixed, strict=True)]
    return reduce(add, diagonals), reduce(add, products)


def _line_integrals(
    kernels: Sequence[Form], line: Measure, x: Tensor, pairs: Sequence[tuple[int, int]]
) -> tuple[list[Tensor], list[Tensor]]:
    nodes, weights = split_rule(line, x[..., 0], kernels)
    own = [(kernel.diagonal(nodes[..., None]) * weights).sum(-1) for kernel in kernels]

    def products(block: Tensor, shares: Tensor) -> Tensor:
        rows = [kernel.gram(x, block) for kernel in kernels]
        return torch.stack([(rows[s] * shares[..., None, :]) @ rows[t].mT for s, t in pairs])

    cost = torch.broadcast_shapes(x.shape[:-2], kernels[0].batch_shape).numel() * x.shape[-2]
    return own, list(sum_over_nodes(products, nodes[..., None], weights, cost))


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
