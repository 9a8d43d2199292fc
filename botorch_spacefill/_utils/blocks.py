"""Work through many points in blocks that fit the cache, with or without autograd."""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .gradients import GradientError, refuse_gradient

BLOCK = 2**17
LARGEST_GRAPH = 2**23

# Yields (index, value) pairs, which stand for `total[index] += value`.
Pieces: TypeAlias = Callable[[], Iterator[tuple[Any, Tensor]]]


def in_blocks(
    function: Callable[[Tensor], Tensor], X: Tensor, *, cost: int, retained: int = 1
) -> Tensor:
    """Return `function(X)`, a map from `... x n x d` to `... x n`, a block at a time.

    It handles `cost` numbers per point, and autograd would keep `retained` times as many alive.
    """
    n, size = X.shape[-2], max(1, BLOCK // max(cost, 1))
    large = torch.is_grad_enabled() and n * cost * retained > LARGEST_GRAPH
    if n <= size and not large:
        return function(X)

    def pieces() -> Iterator[tuple[Any, Tensor]]:
        for start in range(0, n, size):
            span = slice(start, start + size)
            yield (..., span), function(X[..., span, :])

    if not large:
        return add_up(pieces, n)
    function(X[..., :1, :])  # Fill any cache now, while a graph is recorded.
    return add_up_lazily(pieces, n)


def add_up(pieces: Pieces, n: int) -> Tensor:
    """Return the `... x n` total of the pieces."""
    total = None
    for index, value in pieces():
        if total is None:  # One output: small results between large temporaries fragment the heap.
            total = value.new_zeros(*value.shape[:-1], n)
        total[index] += value
    assert total is not None
    return total


def add_up_lazily(pieces: Pieces, n: int) -> Tensor:
    """As `add_up`, but keep no graph: a backward pass computes the pieces again, one at a time.

    Hyperparameters need gradients by default, so most callers would pay for a graph that they never
    use. Even with torch's checkpoints, its many small nodes fragment the heap into gigabytes.

    The pieces close over points, hyperparameters and a measure's parameters, leaves or not. The
    total is attached to exactly the tensors that they are seen to read. They run without a graph,
    so the caller must first fill any cache that they would.
    """
    if not torch.is_grad_enabled():
        return add_up(pieces, n)
    with torch.no_grad(), _Reads() as reads:
        total = add_up(pieces, n)
    sources = list(reads.sources.values())
    # Through views, so that an enclosing backward pass can put its own leaves in their place.
    return _Recomputed.apply(pieces, sources, [total], *(each.view_as(each) for each in sources))


class _Substitution(TorchFunctionMode):
    """Passes each argument of a torch function that needs a gradient through `substitute`."""

    def substitute(self, tensor: Tensor) -> Tensor:
        raise NotImplementedError

    def _map(self, values: Any) -> list[Any]:
        # This runs for every operation, so it calls as little as it can.
        result = list(values)
        for place, value in enumerate(result):
            if isinstance(value, Tensor):
                if value.requires_grad:
                    result[place] = self.substitute(value)
            elif type(value) in (list, tuple):
                result[place] = type(value)(self._map(value))
        return result

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        options = dict(zip(kwargs, self._map(kwargs.values()), strict=True)) if kwargs else {}
        return function(*self._map(args), **options)


class _Reads(_Substitution):
    """Notes the tensors that need a gradient, and detaches them, so that no result needs one."""

    def __init__(self) -> None:
        super().__init__()
        self.sources: dict[int, Tensor] = {}

    def substitute(self, tensor: Tensor) -> Tensor:
        self.sources[id(tensor)] = tensor
        return tensor.detach()


class _Leaves(_Substitution):
    """Replaces each source by a leaf. Otherwise a source made from another would count twice."""

    def __init__(self, sources: list[Tensor], leaves: list[Tensor]) -> None:
        super().__init__()
        self.leaves = dict(zip(map(id, sources), leaves, strict=True))

    def substitute(self, tensor: Tensor) -> Tensor:
        return self.leaves.get(id(tensor), tensor)


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, pieces: Pieces, sources: list[Tensor], total: list[Tensor], *views: Tensor
    ) -> Tensor:
        ctx.pieces, ctx.sources = pieces, sources
        ctx.save_for_backward(*views)
        return total[0]

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> tuple[Tensor | None, ...]:
        views = ctx.saved_tensors
        leaves = [view.detach().requires_grad_() for view in views]
        totals: list[Tensor | None] = [None] * len(leaves)
        as_leaves, pieces = _Leaves(ctx.sources, leaves), ctx.pieces()
        while True:
            with torch.enable_grad(), as_leaves:
                index, value = next(pieces, (None, None))
            if value is None:
                break
            if value.requires_grad:
                _check_leaves(value, leaves)
                weights = incoming.detach()[index].sum_to_size(value.shape)
                parts = torch.autograd.grad(value, leaves, weights, allow_unused=True)
                totals = list(map(_add, totals, parts))
        message = "A sum this large has no second derivatives. Use fewer points at a time."
        inputs = (incoming, *views)
        gradients = (g if g is None else refuse_gradient(g, inputs, message) for g in totals)
        return None, None, None, *gradients


def _add(total: Tensor | None, part: Tensor | None) -> Tensor | None:
    if total is None or part is None:
        return part if total is None else total
    return total + part


def _check_leaves(value: Tensor, leaves: list[Tensor]) -> None:
    """Refuse a graph that also leads elsewhere, since that part of the gradient would be lost."""
    known, seen, nodes = set(map(id, leaves)), set(), [value.grad_fn]
    while nodes:
        node: Any = nodes.pop()
        if node is None or node in seen:
            continue
        if hasattr(node, "variable") and id(node.variable) not in known:
            raise GradientError(
                "The gradient of a sum this large cannot be recomputed: the kernel's parameters "
                "have been replaced since, or go straight into a custom autograd function. Use "
                "fewer points at a time."
            )
        seen.add(node)
        nodes += [parent for parent, _ in node.next_functions]
