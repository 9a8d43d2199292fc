"""A kernel on the labels of one category, given by its whole matrix."""

import torch
from torch import Tensor

from .factors import Factors


class Tabulated(Factors):
    """``T[a, b]`` for labels with the codes ``a = origin + step x`` and ``b = origin + step y``.

    The parameters are the `1 x labels x labels` table T, and the `1 x 1 x 2` origin and step.
    """

    def codes(self, x: Tensor) -> Tensor:
        table, (origin, step) = self.parameters[0], self.parameters[1].split(1, -1)
        return (origin + step * x.detach()).round().clamp(0, table.shape[-1] - 1).long()

    def value(self, x: Tensor, y: Tensor) -> Tensor:
        *batch, count, _ = (table := self.parameters[0]).shape
        firsts = torch.arange(0, table.numel(), count**2, device=table.device).view(*batch, 1, 1)
        values = table.flatten()[firsts + count * self.codes(x) + self.codes(y)]
        return values + 0 * x + 0 * y  # Optimisers need a gradient, even if it is zero.
