"""Points that every set in a batch has, such as a baseline or pending points.

A noisy improvement joins its whole baseline to each candidate. Evaluating those rows once, instead
of once for each candidate, saves nine tenths of the time.

Nothing tells a model which rows of its points are constants, so each set still needs its own
gradient in the shared rows. For a loss with the slopes g in a set's means and G in its covariance
matrix, and with D the derivative in the first point, that gradient is::

    g_i D m(x_i) + sum_j (G_ij + G_ji) D C(x_i, x_j)

The derivatives of f at the shared points are linear functionals, and they too are projected once.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._average import Average
from .._gp import Functionals, Values

_BLOCK_ENTRIES = 2**22  # Of the derivatives' covariances that are held at one time.


def shared_rows(Z: Tensor) -> Tensor:
    """Return which of the q rows of `batch x q x d` points are alike throughout, but never all."""
    sets = Z.detach().reshape(-1, *Z.shape[-2:])
    alike = (sets == sets[:1]).all(2).all(0)
    alike[-1] &= ~alike.all()
    return alike


class Split:
    """`batch x q x d` encoded points, as each set's own rows and the shared ones."""

    def __init__(self, Z: Tensor, shared: Tensor) -> None:
        self.Z, self.is_shared = Z, shared
        self.own = Values(Z[..., ~shared, :])
        self.shared = Values(Z.detach().reshape(-1, *Z.shape[-2:])[0, shared])
        self._places = shared.long().argsort(stable=True).argsort()

    def raw_moments(self, average: Average) -> tuple[Tensor, Tensor]:
        """Return the means and the covariance matrices, in the order of the points."""
        own, shared = average.project(self.own), average.project(self.shared)
        batch, places, sample = own.mean.shape[:-1], self._places, average.sample
        cross = average.cross(own, shared, self.shared.Z)
        upper = torch.cat([average.among(own), cross], -1)
        lower = torch.cat([cross.mT, average.among(shared).expand(*batch, -1, -1)], -1)
        mean = torch.cat([own.mean, shared.mean.expand(*batch, -1)], -1)[..., places]
        covariance = torch.cat([upper, lower], -2)[..., places, :][..., places]
        if self.own.Z.requires_grad:
            mean, covariance = _WithShared.apply(self.Z, mean, covariance, self.is_shared, average)
        return sample.shift + sample.unit * mean, sample.unit**2 * covariance

    def gradient(self, average: Average, g: Tensor, G: Tensor) -> Tensor:
        """Return the `batch x s x d` gradient in the s shared rows."""
        rows, d = self.is_shared, self.Z.shape[-1]
        g, G = g[..., rows], (G + G.mT)[..., rows, :]
        # BoTorch caches its draws at a baseline, so the slopes among those rows are usually zero.
        sides = [(self.own, G[..., ~rows]), (self.shared, G[..., rows])]
        used = [(average.project(side), side.Z, slopes) for side, slopes in sides if slopes.any()]
        width = sum(len(member.Z) for member in average.members) + self.own.Z.shape[:-1].numel()
        size, blocks = max(_BLOCK_ENTRIES // (d * (width + len(rows))), 1), []
        for block in torch.arange(len(self.shared.Z), device=rows.device).split(size):
            derivatives = average.project(_Derivatives(self.shared.Z[block]))
            total = g[..., block, None] * derivatives.mean.unflatten(-1, (-1, d))
            for values, Z, slopes in used:
                cross = average.cross(derivatives, values, Z).unflatten(-2, (-1, d))
                total += torch.einsum("...idj,...ij->...id", cross, slopes[..., block, :])
            blocks.append(total)
        return torch.cat(blocks, -2)


class _Derivatives(Functionals):
    """The ``s d`` partial derivatives of f at `s x d` points, point after point."""

    mass = 0.0

    def __init__(self, Z: Tensor) -> None:
        super().__init__()
        self.Z = Z

    def with_points(self, member: Any, Z: Tensor) -> Tensor:
        """The kernel is a product over the columns, so one pass differentiates all its factors."""
        factors, slopes = self.Z.new_empty(2, self.Z.shape[1], len(self.Z), Z.shape[:-1].numel())
        for atom in member.form.terms[0].atoms:
            x, y = atom.pick(self.Z).T[..., None], atom.pick(Z.flatten(0, -2)).T[:, None]
            pair = torch.autograd.functional.jvp(partial(atom.value, y=y), x, torch.ones_like(x))
            factors[list(atom.columns)], slopes[list(atom.columns)] = pair
        # A factor of zero has underflowed, and so have the kernel's derivatives.
        slopes *= (factors.prod(0) / factors).nan_to_num_(0, 0, 0)
        return slopes.transpose(0, 1).reshape(-1, *Z.shape[:-1]).movedim(0, -2)


class _WithShared(torch.autograd.Function):
    """Passes on moments that autograd follows only to the own rows, and adds the shared rows."""

    @staticmethod
    def forward(Z: Tensor, mean: Tensor, covariance: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        return mean.clone(), covariance.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.shared, ctx.average = inputs[3:]

    @staticmethod
    def backward(ctx: Any, g: Tensor, G: Tensor) -> tuple[Tensor | None, ...]:
        (Z,), average = ctx.saved_tensors, ctx.average
        if torch.is_grad_enabled():  # A higher derivative may follow, and needs every row's graph.
            pull_back = torch.func.vjp(lambda Z: average.moments(Values(Z), joint=True), Z)[1]
            return *pull_back((g, G)), None, None, None, None
        gradient = torch.zeros_like(Z)
        gradient[..., ctx.shared, :] = Split(Z, ctx.shared).gradient(average, g, G)
        return gradient, g, G, None, None
