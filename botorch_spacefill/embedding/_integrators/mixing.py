"""Integrate a radial atom as a batch of Gaussians, summed over that batch."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import torch
from torch import Tensor

from ..._utils.blocks import in_blocks
from ...measures import Measure
from .._formulas.atoms import Atom, Integrator, take
from .._formulas.factors import per_column
from .._formulas.radial import Geometry, Radial, RadialPower
from .._formulas.stationary import Gaussian

# How many standard deviations of an unbounded column a power of the distance must reach. A normal
# one needs few, as its Gaussians' integrals are in closed form; others may have far longer tails.
_NORMAL_REACH, _LONG_REACH = 2, 300
_RING_RATIO = 4  # Each ring of points reaches this many times as far as the one before.

Plan: TypeAlias = Callable[[Sequence[Atom], Measure, Measure | None, int], Integrator]


def mix(
    radial: Radial,
    rest: list[Atom],
    measure: Measure,
    other: Measure | None,
    depth: int,
    plan: Plan,
) -> Integrator:
    """Return the integrator for `radial` times the atoms `rest`, whose product is R.

    With ``radial = offset + sum_i weight_i G_i``, for Gaussians G_i, and I for the integral::

        I(radial R) = offset I(R) + sum_i weight_i I(G_i R)

    `plan` finds the integrators on the right. The index i is a new first batch dimension, so that
    one integrator serves all the Gaussians.
    """

    def weighted_sum(geometry: Callable[[], Geometry]) -> Integrator:
        rates, weights, offset = radial.mixture(geometry, measure.device)
        rates, weights = nodes_first(rates, depth), nodes_first(weights, depth)
        rates = per_column(rates[..., None] * radial.rates, len(radial.columns))
        gaussians = plan([Gaussian(radial.columns, (rates,)), *rest], measure, other, depth + 1)
        rest_alone = plan(rest, measure, other, depth) if isinstance(offset, Tensor) else None

        def evaluate(X: Tensor | None) -> Tensor:
            total = (weights * gaussians.evaluate(X)).sum(0)
            return total if rest_alone is None else total + offset * rest_alone.evaluate(X)

        blocked = partial(in_blocks, evaluate, cost=rates.numel())
        return Integrator(blocked if other is None else evaluate, gaussians.quadrature)

    measures = [measure] if other is None else [measure, other]
    integrator = weighted_sum(lambda: _geometry(radial.columns, measures, _NORMAL_REACH)[0])
    if not isinstance(radial, RadialPower):  # Only its mixture depends on the geometry.
        return integrator
    deviations = _LONG_REACH if integrator.quadrature else _NORMAL_REACH
    geometry, centre = _geometry(radial.columns, measures, deviations)
    near = weighted_sum(lambda: geometry) if integrator.quadrature else integrator

    def by_rings(X: Tensor | None) -> Tensor:
        """A mixture holds only within its reach, but a longer reach costs near points digits."""
        if X is None or not X.numel():
            return near.evaluate(X)
        rings = _rings(take(X.detach(), radial.columns) - centre, geometry.reach)
        if not rings.any():
            return near.evaluate(X)
        parts = []
        for ring in rings.unique().tolist():
            wider = partial(geometry._replace, reach=geometry.reach * _RING_RATIO**ring)
            parts.append(weighted_sum(wider).evaluate(X[..., rings == ring, :]))
        return torch.cat(parts, -1)[..., rings.argsort(stable=True).argsort()]

    return Integrator(by_rings, integrator.quadrature)


def nodes_first(values: Tensor, depth: int) -> Tensor:
    """Lay out `batch x nodes` values as `nodes x batch x 1`, with `depth` batch dimensions."""
    *batch, count = values.shape
    return values.movedim(-1, 0).reshape(count, *[1] * (depth - len(batch)), *batch, 1)


def _rings(offsets: Tensor, reach: float) -> Tensor:
    """Return the least k >= 0 at which ``reach * ratio^k`` spans from each point over the measure.

    The `batch x n x d` offsets are from the measure's centre. The batch shares its n rings.
    """
    needed = offsets.norm(dim=-1).reshape(-1, offsets.shape[-2]).amax(0) / reach + 0.5
    return (needed.clamp(1, 1e160).log2() / math.log2(_RING_RATIO) - 1e-9).ceil()


@torch.no_grad()
def _geometry(
    columns: Sequence[int], measures: list[Measure], deviations: float
) -> tuple[Geometry, Tensor]:
    """Return the extent of the measures' bulk, and its centre."""
    ends, spreads, freedom = [], [], 0
    for measure in measures:
        part = measure._marginal(columns)
        (mean, covariance), box = part._moments(), part._box()
        spread = covariance.diagonal().abs().sqrt().nan_to_num(1e6, 1e6)
        # Distances concentrate as the variance spreads over more independent columns.
        share = (covariance.abs().sum(1).max() / covariance.trace().abs()).nan_to_num(1)
        far = mean.nan_to_num() + box.sign() * deviations * spread * (0.25 + 2 * share).sqrt()
        ends.append(torch.where(box.isinf(), far, box))
        spreads.append(spread[spread > 0])
        freedom = max(freedom, part._freedom())
    lower, upper = torch.cat(ends).aminmax(dim=0)
    reach = float((upper - lower).norm()) or 1.0
    grain = min(torch.cat(spreads).tolist(), default=reach)
    return Geometry(reach, grain, freedom), (lower + upper) / 2
