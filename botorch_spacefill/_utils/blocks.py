"""Work through many points in blocks that fit the cache, with or without autograd."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

BLOCK = 2**17
LARGEST_GRAPH = 2**23

# Yields (index, value) pairs, which stand for `total[index] += value`.
Pieces: TypeAlias = Callable[..., Iterator[tuple[Any, Tensor]]]


def in_blocks(
    function: Callable[..., Tensor], X: Tensor, *others: Tensor, cost: int, retained: int = 1
) -> Tensor:
    """Return `function(X, *others)`, a map from `... x n x d` to `... x n`, a block at a time.

    It handles `cost` numbers per point, and autograd would keep `retained` times as many alive.
    """
    n, size = X.shape[-2], max(1, BLOCK // max(cost, 1))
    large = torch.is_grad_enabled() and n * cost * retained > LARGEST_GRAPH
    if n <= size and not large:
        return function(X, *others)

    def pieces(X: Tensor, *others: Tensor) -> Iterator[tuple[Any, Tensor]]:
        for start in range(0, n, size):
            span = slice(start, start + size)
            yield (..., span), function(X[..., span, :], *others)

    if not large:
        return add_up(pieces, n, X, *others)
    probe = function(X[..., :1, :].detach(), *(other.detach() for other in others))
    return add_up_lazily(pieces, n, probe, X, *others)


def add_up(pieces: Pieces, n: int, *tensors: Tensor) -> Tensor:
    """Return the `... x n` total of `pieces(*tensors)`."""
    total = None
    for index, value in pieces(*tensors):
        if total is None:  # One output: small results between large temporaries fragment the heap.
            total = value.new_zeros(*value.shape[:-1], n)
        total[index] += value
    assert total is not None
    return total


def add_up_lazily(pieces: Pieces, n: int, probe: Tensor, *tensors: Tensor) -> Tensor:
    """As `add_up`, but keep no graph: a backward pass computes the pieces again, one at a time.

    Hyperparameters need gradients by default, so most callers would pay for a graph that they never
    use. Even with torch's checkpoints, its many small nodes fragment the heap into gigabytes.
    `probe` is a small result whose graph shows what else, besides `tensors`, the pieces depend on.
    """
    leaves, seen, nodes = [], set(), [probe.grad_fn]
    while nodes:
        node: Any = nodes.pop()
        if node is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            nodes += [parent for parent, _ in node.next_functions]
    return _Recomputed.apply(pieces, n, len(tensors), *tensors, *leaves)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, pieces: Pieces, n: int, count: int, *tensors: Tensor) -> Tensor:
        ctx.pieces, ctx.leaves = pieces, tensors[count:]
        ctx.save_for_backward(*tensors[:count])
        return add_up(pieces, n, *tensors[:count])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        tensors = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
        inputs = [*tensors, *ctx.leaves]
        totals = [torch.zeros_like(tensor) for tensor in inputs]
        with torch.enable_grad():
            for index, value in ctx.pieces(*tensors):
                if value.requires_grad:
                    # All the pieces share the graph that leads from the leaves to the kernel.
                    parts = torch.autograd.grad(
                        (value * incoming[index]).sum(),
                        inputs,
                        retain_graph=True,
                        materialize_grads=True,
                    )
                    totals = [total.add_(part) for total, part in zip(totals, parts, strict=True)]
        return None, None, None, *totals
