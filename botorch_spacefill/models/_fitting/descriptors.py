"""A kernel's factor for a category whose labels have descriptors.

For the labels a and b, with the descriptors f::

    T = exp(-rate) + (1 - exp(-rate)) ((1 - share) [a = b] + share k(a, b))

Here k is the reduced kernel of ``exp(-sum_j r_j (f_aj - f_bj)^2)``, with mean variance 1 over the
labels. So the share is what the descriptors explain, and with none of it this is a plain category.
The parameters, besides the column's rate, are the share's logit and the logarithms of the r_j.
Descriptors past the twelfth, which are minor principal axes, have the twelfth's r.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..._tables.descriptors import OWN_RATES
from ..._utils.numerics.distances import exact_distances
from ..._utils.rows import first_distinct
from ...embedding._formulas.tabulated import Tabulated
from .._coordinates import Coordinates

_NODES = 64  # At most so many labels centre the kernel.


class Described:
    """Some labels of a column: by default all, or else those of the encoded points Z."""

    def __init__(self, coordinates: Coordinates, column: int, Z: Tensor | None = None) -> None:
        (low, high), self.column = coordinates.bounds[:, column], column
        self._map = torch.stack([low, high - low])[None, None]
        self._features = low.new_tensor(coordinates.description.descriptors[column])
        self.rates = min(self._features.shape[1], OWN_RATES)
        labels = torch.arange(len(self._features), device=low.device)
        nodes = first_distinct(self._features, set())
        nodes = nodes[:: -(-len(nodes) // _NODES)]
        if Z is not None:
            codes = (low + (high - low) * Z[:, column]).round().long().clamp(0, len(labels) - 1)
            labels = torch.cat([codes, nodes]).unique()
            self._rows, self._features = torch.searchsorted(labels, codes), self._features[labels]
        self._masses = torch.isin(labels, nodes).double() / len(nodes)

    @cached_property
    def _squares(self) -> Tensor:
        groups = self._features.tensor_split(list(range(1, self.rates)), 1)
        return torch.stack([exact_distances(each, each).square() for each in groups])

    def _centred(self, matrices: Tensor) -> tuple[Tensor, Tensor]:
        """Return `... x k x k` matrices less their potentials, and their mean variances then."""
        potentials = matrices @ self._masses
        half = potentials - (potentials @ self._masses)[..., None] / 2
        centred = matrices - half[..., None] - half[..., None, :]
        return centred, (centred.diagonal(dim1=-2, dim2=-1) @ self._masses)[..., None, None]

    def _parts(self, values: Tensor, kernel: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the share, k, its divisor, and the mixture of k and the identity."""
        share, (centred, variance) = values[0] / (1 + values[0]), self._centred(kernel)
        mixture = share * (reduced := centred / variance)
        return share, reduced, variance, mixture + (1 - share) * torch.ones_like(kernel[0]).diag()

    def atom(self, rate: Tensor, values: Tensor) -> Tabulated:
        """`values` are the exponentials of the parameters."""
        places = torch.arange(self._features.shape[1], device=values.device).clamp_max(
            self.rates - 1
        )
        scaled = self._features * values[1:][places].sqrt()
        mixture = self._parts(values, exact_distances(scaled, scaled).square().neg().expm1())[3]
        table = (-rate).exp() - (-rate).expm1() * mixture
        return Tabulated((self.column,), (table.reshape(1, *mixture.shape), self._map))

    def with_slopes(self, rate: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the factor among the points, and its derivatives, with the log rate's first."""
        exponents = -values[1:, None, None] * self._squares
        kernel = exponents.sum(0).expm1()  # Centring removes the 1, which would cost digits.
        share, reduced, variance, mixture = self._parts(values, kernel)
        centred, growth = self._centred(exponents * (1 + kernel))
        common, own = (-rate).exp(), -(-rate).expm1()
        by_share = share * (reduced - mixture)
        by_rates = share * (centred - reduced * growth) / variance
        first = torch.stack([common + own * mixture, rate * common * (mixture - 1), own * by_share])
        every = torch.cat([first, own * by_rates])[:, self._rows][:, :, self._rows]
        return every[0], every[1:]
