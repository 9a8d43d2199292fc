"""Double-exponential quadrature nodes, on finite pieces of a line and on its infinite tails.

Each piece is the image of the whole t-axis, with ``s = pi sinh(t)``::

    between a and b    z = a + (b - a) / (1 + exp(-s))
    beyond an end e    z = e +- spread exp(s)

The integrand then fades doubly exponentially in t, even if it is singular at an end, so the
trapezoid rule in t about doubles its correct digits each time that its step is halved.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The range of t. The outermost nodes come within 1e-18, or 1e-101, of the ends of their piece.
USUAL_REACH, SINGULAR_REACH = 3.25, 5


class Nodes(NamedTuple):
    """`... x pieces x nodes` nodes, at ``anchor + step``, and their weights ``length * slope``.

    The anchor is the nearer end of the piece. The step from it keeps the digits that the sum loses.
    """

    anchors: Tensor
    steps: Tensor
    lengths: Tensor  # dz / ds.
    slopes: Tensor  # ds / dt times the step in t; the same for every piece.


def tanh_sinh(
    ends: Tensor, level: int, reach: float, spread: float, tails: tuple[bool, bool]
) -> Nodes:
    """Return nodes of step 2^-level between sorted `... x k` ends, and in the tails asked for."""
    t = torch.arange(-reach, reach, 2.0**-level, dtype=ends.dtype, device=ends.device)
    s = math.pi * t.sinh()
    left, right = ends[..., :-1, None], ends[..., 1:, None]
    from_left, from_right = s.sigmoid(), (-s).sigmoid()  # As shares of the piece.
    steps = (right - left) * torch.where(t < 0, from_left, -from_right)
    pieces = [(torch.where(t < 0, left, right), steps, (right - left) * from_left * from_right)]
    distances = spread * s.exp()
    if tails[0]:
        pieces.append(torch.broadcast_tensors(ends[..., :1, None], -distances, distances))
    if tails[1]:
        pieces.append(torch.broadcast_tensors(ends[..., -1:, None], distances, distances))
    anchors, steps, lengths = (torch.cat(parts, -2) for parts in zip(*pieces, strict=True))
    return Nodes(anchors, steps, lengths, math.pi * t.cosh() * 2.0**-level)
