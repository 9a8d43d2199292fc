"""Points that every member of a batch has, such as a baseline or pending points.

A noisy improvement joins its whole baseline to each candidate. Evaluating those rows once, instead
of once for each candidate, saves nine tenths of the time.
"""

import torch
from torch import Tensor

from .._average import Average, Values


def shared_rows(X: Tensor) -> Tensor:
    """Return which of the q rows of `batch x q x d` points are alike throughout and constant."""
    batches = X.detach().reshape(-1, *X.shape[-2:])
    alike = (batches == batches[:1]).all(2).all(0)
    if X.requires_grad and torch.is_grad_enabled():
        return alike & _constant_rows(X)
    return alike & (len(batches) > 1)


def _constant_rows(X: Tensor) -> Tensor:
    """Return the rows that need no gradient because a constant was concatenated to a variable."""
    constant, step = X.new_zeros(X.shape[-2], dtype=torch.bool), X.grad_fn
    if step is None or step.name() != "CatBackward0":
        return constant
    is_variable = [source is not None for source, _ in step.next_functions]
    if is_variable in ([True, False], [False, True]):
        # The variable's share of a gradient shows how many rows it has.
        count = step(torch.zeros_like(X))[is_variable[1]].shape[-2]  # type: ignore[operator]
        constant[slice(len(constant) - count) if is_variable[1] else slice(count, None)] = True
    return constant


class Split:
    """`batch x q x d` encoded points, as each batch's own rows and the shared ones."""

    def __init__(self, Z: Tensor, shared: Tensor) -> None:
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
        return sample.shift + sample.unit * mean, sample.unit**2 * covariance
