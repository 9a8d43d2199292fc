"""Integrate a radial atom as a batch of Gaussians, summed over that batch."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..._utils.blocks import in_blocks
from ...measures import Measure
from .._formulas.atoms import Atom, Integrator, take
from .._formulas.factors import per_column
from .._formulas.radial import Geometry, Radial, RadialPower
from .._formulas.stationary import Gaussian


def mix(
    radial: Radial,
    rest: list[Atom],
    measure: Measure,
    other: Measure | None,
    depth: int,
    plan: Callable[[Sequence[Atom], Measure, Measure | None, int], Integrator],
) -> Integrator:
    """Return the integrator for `radial` times `rest`; `plan` finds those for the Gaussians."""

    def build(geometry: Callable[[], Geometry]) -> Integrator:
        rates, weights, offset = radial.mixture(geometry, measure.device)
        padding = (slice(None), *[None] * (depth + 1 - rates.ndim), ..., None)
        rates, weights = rates.movedim(-1, 0)[padding], weights.movedim(-1, 0)[padding]
        rates = per_column(rates[..., None] * radial.rates, len(radial.columns))
        integrator = plan([Gaussian(radial.columns, (rates,)), *rest], measure, other, depth + 1)
        level = plan(rest, measure, other, depth) if isinstance(offset, Tensor) else None

        def block(X: Tensor | None) -> Tensor:
            total = (weights * integrator.evaluate(X)).sum(0)
            return total if level is None else total + offset * level.evaluate(X)

        blocked = partial(in_blocks, block, cost=rates.numel())
        return integrator._replace(evaluate=blocked if other is None else block)

    measures = [measure] if other is None else [measure, other]
    integrator = build(lambda: _geometry(radial.columns, measures, 2)[0])
    if not isinstance(radial, RadialPower):
        return integrator
    # Other laws have longer tails than a normal one.
    geometry, centre = _geometry(radial.columns, measures, 300 if integrator.quadrature else 2)
    near = build(lambda: geometry) if integrator.quadrature else integrator

    def evaluate(X: Tensor | None) -> Tensor:
        if X is None or not X.numel():
            return near.evaluate(X)
        # The nodes must reach each point, but a longer reach costs the nearer points digits.
        # So the points go in rings, each four times as far out as the last.
        distances = (take(X.detach(), radial.columns) - centre).norm(dim=-1)
        distances = distances.reshape(-1, X.shape[-2]).amax(0) / geometry.reach + 0.5
        rings = (distances.clamp(1, 1e160).log2() / 2 - 1e-9).ceil()
        if not rings.any():
            return near.evaluate(X)
        parts = []
        for ring in rings.unique().tolist():
            wider = partial(geometry._replace, reach=geometry.reach * 4**ring)
            parts.append(build(wider).evaluate(X[..., rings == ring, :]))
        return torch.cat(parts, -1)[..., rings.argsort(stable=True).argsort()]

    return integrator._replace(evaluate=evaluate)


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
