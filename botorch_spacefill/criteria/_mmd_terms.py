"""The squared MMD as a sum of small pieces, which takes half of K and linear memory."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._utils.progress import progress
from ..embedding._embedding import Embedding
from ..embedding._form import Form
from ..embedding._rows import kernel_rows
from ..measures import DiscreteMeasure

Weighted: TypeAlias = tuple[Tensor, Tensor]  # `batch x n x d` points and `batch x n` weights.

_LARGEST_GRAPH = 2**22
_TILE = 2**17
_ROWS = 512


def sum_terms(
    embedding: Embedding, X: Tensor, weights: Tensor, sources: Sequence[Tensor]
) -> tuple[Tensor, Tensor]:
    """Return the squared MMD, and the summed size of its pieces, which sets its rounding error.

    `sources` are all the tensors that the embedding was built from and that need gradients.
    """
    measure = embedding.measure
    n = X.shape[-2] + (len(measure.points) if isinstance(measure, DiscreteMeasure) else 0)
    if _cost_per_pair(embedding.form, X) * n * n <= _LARGEST_GRAPH:
        return _sum(embedding, X, weights)
    # Values that are kept for reuse must first be computed here, where they get their graph.
    embedding.diagonal(X[..., :1, :].detach())
    if not isinstance(measure, DiscreteMeasure):
        embedding.energy()
    return _Recomputed.apply(embedding, X, weights, *sources)


class _Recomputed(torch.autograd.Function):
    """Keeps no graph of the pieces: the backward pass computes them again, one at a time.

    Hyperparameters need gradients by default, so most callers would pay for a graph that they never
    use. Even with checkpoints, its many small nodes fragment the heap into gigabytes.
    """

    @staticmethod
    def forward(ctx: Any, embedding: Embedding, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        ctx.embedding, ctx.sources = embedding, tensors[2:]
        ctx.save_for_backward(*tensors[:2])
        total, size = _sum(embedding, *tensors[:2])
        ctx.mark_non_differentiable(size)
        return total, size

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, incoming: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            design = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors]
            inputs = [*design, *ctx.sources]
            totals = [torch.zeros_like(tensor) for tensor in inputs]
            for piece in _pieces(ctx.embedding, *design):
                if piece.requires_grad:
                    # The graph from the sources to the embedding is shared by all the pieces.
                    parts = torch.autograd.grad(
                        (piece * incoming).sum(), inputs, retain_graph=True, materialize_grads=True
                    )
                    totals = [total.add_(part) for total, part in zip(totals, parts, strict=True)]
        return None, *totals


def _sum(embedding: Embedding, X: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    total = size = X.new_zeros(())
    for piece in _pieces(embedding, X, weights):
        total, size = total + piece, size + piece.detach().abs()
    return total, size


def _pieces(embedding: Embedding, X: Tensor, weights: Tensor) -> Iterator[Tensor]:
    form, measure = embedding.form, embedding.measure
    yield from _own_energy(form, (X, weights))
    if isinstance(measure, DiscreteMeasure):
        target = measure.points.double(), measure.weights.double()
        yield from _own_energy(form, target)
        side = _tile_side(form, X)
        for rows in progress(_split((X, weights), side), "Squared MMD"):
            for columns in _split(target, side * side // max(rows[1].shape[-1], 1)):
                yield -2 * _mutual_energy(form, rows, columns)
    else:
        yield embedding.energy()
        for points, shares in progress(_split((X, weights), 4 * _ROWS), "Squared MMD"):
            yield -2 * (shares * embedding.potential(points)).sum(-1)


def _own_energy(form: Form, design: Weighted) -> Iterator[Tensor]:
    """Yield the parts of ``w' K w`` on and above the diagonal, each with its mirror image."""
    X, weights = design
    plain = X.ndim == 2 and weights.ndim == 1 and not torch.is_grad_enabled()
    if plain and len(X) > 4 * _ROWS and form.stationary() is not None:
        # Herding's in-place rows are several times quicker than Gram matrices.
        for start in progress(range(0, len(X), _ROWS), "Squared MMD"):
            points, shares = X[start:], weights[start:]
            rows, sums = kernel_rows(form, points), shares.new_zeros(len(shares))
            for point, share in zip(points[:_ROWS], shares[:_ROWS].tolist(), strict=True):
                rows.add_to(sums, point, share)
            yield shares[:_ROWS] @ sums[:_ROWS] + 2 * shares[_ROWS:] @ sums[_ROWS:]
        return
    tiles = _split(design, _tile_side(form, X))
    for index, tile in enumerate(progress(tiles, "Squared MMD")):
        yield _mutual_energy(form, tile, tile)
        for other in tiles[:index]:
            yield 2 * _mutual_energy(form, tile, other)


def _mutual_energy(form: Form, rows: Weighted, columns: Weighted) -> Tensor:
    return (rows[1] * (form.gram(rows[0], columns[0]) @ columns[1][..., None])[..., 0]).sum(-1)


def _split(design: Weighted, size: int) -> list[Weighted]:
    X, weights = design
    # Slices, since the backward pass of `split` would visit every tile for each one.
    spans = [slice(start, start + size) for start in range(0, max(X.shape[-2], 1), size)]
    return [(X[..., span, :], weights[..., span]) for span in spans]


def _cost_per_pair(form: Form, X: Tensor) -> int:
    return max(torch.broadcast_shapes(X.shape[:-2], form.batch_shape).numel(), 1) * X.shape[-1]


def _tile_side(form: Form, X: Tensor) -> int:
    # Kernels work through their columns a few at a time, so at most four of them count.
    return max(32, math.isqrt(_TILE // _cost_per_pair(form, X[..., :4])))
