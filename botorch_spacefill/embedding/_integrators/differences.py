"""The energies of many Gaussians under scalar densities, from one rule for the distance |x - y|.

A nested rule has about a million pairs, and a radial kernel a hundred Gaussians or more. But in
u = log |x - y|, every Gaussian is a shift of one smooth function. So on each short panel of u, the
pairs can be replaced by a few nodes that have the same moments, and those serve all the Gaussians.
"""

import math

import torch
from torch import Tensor

from ...measures._distributions.evidence import MASS_ERROR
from ...measures._distributions.line import FINEST_LEVEL, Line
from .._formulas.stationary import Gaussian

_PANEL, _NODES = 1 / 16, 7  # With this width, so many nodes interpolate a Gaussian to 1e-13.
_LARGEST_LOG = 340  # Of a distance or its inverse. Its square is still finite.
_FIRST_LEVELS = 4, 6  # Of the outer and the inner rule: the least that usually do.
_MOST_PAIRS = 2**25
_BLOCK_PAIRS = 2**16


def gaussian_energies(
    atom: Gaussian, line: Line, other: Line, cuts: Tensor, tolerance: float
) -> Tensor | None:
    """Return the `batch x 1` energies, or None if they do not converge to a relative `tolerance`.

    The outer rule is split at the `cuts`. The lines' parameters get no gradient.
    """
    outer, inner = _FIRST_LEVELS
    while max(outer, inner) <= FINEST_LEVEL:
        with torch.no_grad():
            offsets, weights = line._nodes(cuts, outer)
            if (rule := _distance_rule(cuts[0] + offsets, weights, other, inner)) is None:
                return None
        distances, shares = rule
        values, *changes = (atom.profile(distances)[..., 0, :, :] @ shares).unbind(-1)
        limit = tolerance * values.abs().max()
        # Two levels also agree if both miss a narrow peak of the density; the mass shows that.
        masses = weights.sum(), shares[:, 0].sum() / weights.sum()
        rough = [
            not (change.abs().max() <= limit and (mass - 1).abs() <= 2 * MASS_ERROR)
            for change, mass in zip(changes, masses, strict=True)
        ]
        if not any(rough):
            return values
        outer, inner = outer + rough[0], inner + rough[1]
    return None


def level_change(weights: Tensor) -> Tensor:
    """Return the weights that give a `Line`'s rule less that of the level before."""
    signed = weights[..., :-1].clone()
    signed[..., ::2] *= -1
    return torch.cat([signed, -signed.sum(-1, keepdim=True)], -1)  # The last makes up the mass.


def _distance_rule(
    points: Tensor, weights: Tensor, other: Line, level: int
) -> tuple[Tensor, Tensor] | None:
    """Return m distances from weighted points to `other`, and their `m x 3` weights.

    These give the integral, and its changes from the outer and from the inner level before.
    """
    width = other._nodes(points[:1, None], level)[0].numel()
    if len(points) * width > _MOST_PAIRS:
        return None
    panels, size = round(2 * _LARGEST_LOG / _PANEL) + 1, max(_BLOCK_PAIRS // width, 1)
    moments = points.new_zeros(3, _NODES, panels)
    outer = torch.stack([points, weights, level_change(weights)])[..., None]
    for x, own, change in outer.split(size, 1):
        offsets, shares = other._nodes(x, level)
        u = (offsets.abs().log().clamp(-_LARGEST_LOG, _LARGEST_LOG) + _LARGEST_LOG) / _PANEL
        panel = u.flatten().long()
        place = 2 * (u.flatten() - panel) - 1  # From -1 to 1 within the panel.
        terms = torch.stack([own * shares, change * shares, own * level_change(shares)]).flatten(1)
        for degree in range(_NODES):
            moments[:, degree].scatter_add_(1, panel.expand(3, -1), terms)
            terms *= place
    (used,) = moments.flatten(0, 1).any(0).nonzero(as_tuple=True)
    degrees = torch.arange(_NODES, dtype=points.dtype, device=points.device)
    chebyshev = (math.pi * (degrees + 0.5) / _NODES).cos()
    shares = torch.linalg.inv(chebyshev ** degrees[:, None]) @ moments[..., used]
    distances = ((used + (chebyshev[:, None] + 1) / 2) * _PANEL - _LARGEST_LOG).exp()
    return distances.flatten(), shares.flatten(1).T
