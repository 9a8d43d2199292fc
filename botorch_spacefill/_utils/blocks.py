"""Work through many points in blocks that fit the cache."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

BLOCK = 2**17
_LARGEST_GRAPH = 2**23


def in_blocks(function: Callable[[Any], Tensor], X: Tensor, cost: int, retained: int = 1) -> Tensor:
    """Evaluate a map from `... x n x d` to `... x n` that handles `cost` numbers per point.

    Autograd would keep `retained` times as many alive. When that is a lot, the blocks are
    recomputed in the backward pass instead, so memory stays bounded either way.
    """
    n, size = X.shape[-2], max(1, BLOCK // max(cost, 1))
    large = torch.is_grad_enabled() and n * cost * retained > _LARGEST_GRAPH
    if n <= size and not large:
        return function(X)
    blocks = X.split(size, -2)
    if large and function(X[..., :1, :]).requires_grad:
        options: dict[str, Any] = {"use_reentrant": False, "preserve_rng_state": False}
        return torch.cat([checkpoint(function, block, **options) for block in blocks], -1)
    # One output allocated up front: small results between large temporaries fragment the heap.
    first = function(blocks[0])
    result = first.new_empty(*first.shape[:-1], n)
    for index, block in enumerate(blocks):
        result[..., index * size : (index + 1) * size] = function(block) if index else first
    return result
