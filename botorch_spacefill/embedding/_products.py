"""The integrals that the IMSPE of a tensor-product kernel needs."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from .._utils.progress import progress
from ..measures import Measure
from ._form import Form
from ._grids import Tensorised, split_rule

_BLOCK = 2**18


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
    return torch.stack(torch.broadcast_tensors(*diagonals)).sum(0), sum(products[1:], products[0])


def _line_integrals(
    kernels: Sequence[Form], line: Measure, x: Tensor, pairs: Sequence[tuple[int, int]]
) -> tuple[list[Tensor], list[Tensor]]:
    nodes, weights = split_rule(line, x[..., 0], kernels)
    own = [(kernel.diagonal(nodes[..., None]) * weights).sum(-1) for kernel in kernels]
    mixed = [x.new_zeros(())] * len(pairs)
    size = max(_BLOCK // max(x.numel(), 1), 512)
    for block, shares in zip(nodes.split(size, -1), weights.split(size, -1), strict=True):
        rows = [kernel.gram(x, block[..., None]) for kernel in kernels]
        for position, (s, t) in enumerate(pairs):
            mixed[position] = mixed[position] + (rows[s] * shares[..., None, :]) @ rows[t].mT
    return own, mixed
