"""A surrogate's posterior, in raw units."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from ..._storage.models import present_posterior
from .._average import Average
from .._callers import ScaledVariance
from .._gp import Values
from .deferred import DeferredPosterior
from .shared import Split, shared_rows

MAX_JOINT_ENTRIES = 2**29  # Of the float64 numbers that joint draws hold at one time.
_BLOCK_ENTRIES = 2**22  # Of the covariances that are worked on at one time, under all members.
# The most arrays that are alive at once: of the covariances with the data, of the result's size,
# and in the graph of one column's factor of a kernel.
_PROJECTION_COPIES, _MATRIX_COPIES, _GRAPH_COPIES = 2, 4, 10
_WORTH_SHARING = 2**24  # Autograd is quicker through a smaller graph than `Split.gradient` is.


def cost(averages: Sequence[Average]) -> int:
    """Return how many covariances with the data each point needs."""
    return sum(len(member.Z) for member in {own for each in averages for own in each.members})


class IndependentOutputs(BlockDiagLinearOperator):
    """A covariance matrix with a block for each output, which can be sliced.

    The parent's shortcut for slices suits only interleaved blocks. It mixes up the outputs when a
    model list takes them apart.
    """

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        is_whole = all(isinstance(i, slice) and i == slice(None) for i in (row_index, col_index))
        kind = BlockDiagLinearOperator if is_whole else LinearOperator
        return kind._getitem(self, row_index, col_index, *batch_indices)


class SurrogatePosterior(DeferredPosterior):
    """Means and variances take memory in proportion to the points; the rest is formed if needed.

    The variances do not pass through GPyTorch, which would raise the small ones to 1e-10.

    Args:
        Z: `... x q x d` encoded points.
        noise: Variances to add, which broadcast to `... x q x m`.
        remake: Returns a public function that makes this posterior, and its arguments.
        floor_unit: For each output, the unit of any floor that the caller puts on the variances.
    """

    def __init__(
        self,
        averages: Sequence[Average],
        Z: Tensor,
        noise: Tensor,
        dtype: torch.dtype,
        remake: Callable[[], Any] | None,
        floor_unit: Tensor | None,
    ) -> None:
        self._averages, self._X, self._noise, self._dtype = averages, Z, noise, dtype
        self._has_graph, self._is_mt = torch.is_grad_enabled(), len(averages) > 1
        self._cost = cost(averages)
        self._is_plain = all(average.update is None for average in averages)
        self._remake, self._floor_unit = remake, floor_unit

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._remake() if self._remake else super().__reduce_ex__(protocol)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(present_posterior(state))

    @cached_property
    def _shared(self) -> Tensor:
        return shared_rows(self._X)

    @cached_property
    def _is_split(self) -> bool:
        """Whether to evaluate the rows that all the sets share only once."""
        if not (self._is_plain and (rows := int(self._shared.sum()))):
            return False
        if unpack_dual(self._X).tangent is not None:  # Forward derivatives need every row.
            return False
        copies = self._X.shape[:-2].numel() - 1
        if not self._is_tracked:
            return copies > 0
        graph = self._graph_entries(rows)
        return copies * graph > _WORTH_SHARING or graph > MAX_JOINT_ENTRIES // 2

    def _graph_entries(self, rows: int) -> int:
        """Return how many numbers autograd holds for so many rows of one set of points."""
        (q, d), members = self._X.shape[-2:], sum(len(each.members) for each in self._averages)
        return _GRAPH_COPIES * d * rows * (self._cost + members * q)

    @cached_property
    def _is_tracked(self) -> bool:
        updates = (each.update for each in self._averages if each.update is not None)
        sources = (self._X, *(part for update in updates for part in (update.y, update.factor)))
        return self._has_graph and any(source.requires_grad for source in sources)

    def _in_blocks(self, averages: Sequence[Average], Z: Tensor, joint: bool) -> list[Tensor]:
        """Return each output's means, and its covariances or variances, in one flat list.

        The longest dimension is cut until the blocks are small. A backward pass computes them
        again, so that only one block's graph is ever held.
        """
        (q, d), update = Z.shape[-2:], averages[0].update
        rows = int((~self._shared).sum()) if joint and self._is_split else q
        width = self._cost * (d if self._is_tracked else 1) + (q * d if joint else 0)
        entries = Z.shape[:-2].numel() * rows * width
        entries += (
            _batch_shape(averages, Z).numel()
            * q
            * (
                (q * len(averages) if joint else 0)
                + (0 if update is None else update.Z.shape[-2] * d)
            )
        )
        lengths = Z.shape[:-2] if joint else Z.shape[:-1]
        if entries <= _BLOCK_ENTRIES or (length := max(lengths, default=1)) == 1:
            if Z is self._X or not self._is_tracked:
                return self._at_once(averages, Z, joint)
            options: Any = {"use_reentrant": False, "preserve_rng_state": False}
            return checkpoint(self._at_once, averages, Z, joint, **options)
        size = max(length // math.ceil(entries / _BLOCK_ENTRIES), 1)
        dim = lengths.index(length) - Z.ndim
        dims = [dim + 1, dim if joint else dim + 1] * len(averages)
        blocks = []
        for start, block in zip(range(0, length, size), Z.split(size, dim), strict=True):
            own = averages if dim == -2 else [each.sliced(dim, start, size) for each in averages]
            blocks.append(self._in_blocks(own, block, joint))
        return list(map(torch.cat, zip(*blocks, strict=True), dims))

    def _at_once(self, averages: Sequence[Average], Z: Tensor, joint: bool) -> list[Tensor]:
        if joint and self._is_split:
            pairs = list(map(Split(Z, self._shared).raw_moments, averages))
        else:
            values = Values(Z)
            pairs = [average.raw_moments(values, joint) for average in averages]
        return [part for pair in pairs for part in pair]

    def _check_memory(self) -> None:
        """Refuse what blocks cannot help: the result itself, and the work on one set of points."""
        q, m = self._X.shape[-2], len(self._averages)
        sets = _batch_shape(self._averages, self._X).numel()
        entries = _MATRIX_COPIES * sets * m * q * q + _PROJECTION_COPIES * q * self._cost
        if self._is_tracked:
            entries += self._graph_entries(int((~self._shared).sum()) if self._is_split else q)
        if entries > MAX_JOINT_ENTRIES:
            raise ValueError(
                f"The covariances of {sets:,} set(s) of {q:,} points need {8e-9 * entries:,.1f} GB"
                f"{' with their gradients' if self._is_tracked else ''}, past the limit of "
                f"{8e-9 * MAX_JOINT_ENTRIES:.1f} GB. Evaluate fewer points at a time, or draw "
                "paths with `draw_matheron_paths`."
            )

    @cached_property
    def joint_moments(self) -> list[tuple[Tensor, Tensor]]:
        """Each output's `... x q` means and `... x q x q` covariances, in float64."""
        self._check_memory()
        outputs = []
        with torch.set_grad_enabled(self._has_graph):
            parts = self._in_blocks(self._averages, self._X, joint=True)
            for noise in self._noise.unbind(-1):
                mean, covariance = parts.pop(0), parts.pop(0)
                covariance = (covariance + covariance.mT).div_(2)
                covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
                outputs.append((mean, covariance))
        return outputs

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        with torch.set_grad_enabled(self._has_graph):
            return normal_of(self.joint_moments, self._dtype)

    @cached_property
    def _moments(self) -> list[Tensor]:
        with torch.set_grad_enabled(self._has_graph):
            parts = self._in_blocks(self._averages, self._X, joint=False)
            mean, variance = torch.stack(parts[::2], -1), torch.stack(parts[1::2], -1)
            mean, variance = mean.to(self._dtype), (variance + self._noise).to(self._dtype)
            if self._floor_unit is not None:
                variance = ScaledVariance.of(variance, self._floor_unit)
            return [mean, variance]

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype


def normal_of(moments: Sequence[tuple[Tensor, Tensor]], dtype: torch.dtype) -> MultivariateNormal:
    """Return the distribution of independent outputs, given each one's means and covariances."""
    outputs = []
    for mean, covariance in moments:
        covariance = covariance.to(dtype)
        if dtype != torch.float64:  # Rounding must leave it positive definite.
            covariance.diagonal(dim1=-2, dim2=-1).mul_(1 + mean.shape[-1] * torch.finfo(dtype).eps)
        outputs.append(MultivariateNormal(mean.to(dtype), to_linear_operator(covariance)))
    if len(outputs) == 1:
        return outputs[0]
    joint = MultitaskMultivariateNormal.from_independent_mvns(outputs)
    blocks = IndependentOutputs(joint.lazy_covariance_matrix.base_linear_op)
    return MultitaskMultivariateNormal(joint.mean, blocks, interleaved=False)


def _batch_shape(averages: Sequence[Average], Z: Tensor) -> torch.Size:
    """Return the batch shape of the answer at these points."""
    if (update := averages[0].update) is None:
        return Z.shape[:-2]
    return torch.broadcast_shapes(Z.shape[:-2], update.y.shape[:-1], update.factor.shape[:-2])
