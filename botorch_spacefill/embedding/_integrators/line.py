"""Adaptive quadrature in one dimension, for the factors that have no closed form."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import reduce
from operator import mul

import torch
from botorch.exceptions.warnings import NumericsWarning
from torch import Tensor

from ..._utils.blocks import in_blocks
from ...measures import Measure
from ...measures._distributions.evidence import MASS_ERROR
from ...measures._distributions.line import FINEST_LEVEL, Line, as_line
from .._formulas.atoms import Atom, Integrator
from .._formulas.stationary import Gaussian
from .differences import gaussian_energies, level_change

_TOLERANCE = 1e-8  # Of the change from one level to the next, which is far more than the error.
_MANY_GAUSSIANS = 8  # From so many on, a rule for the distances pays.
_PRODUCT_LEVEL = 5  # One past the first level of `integrate_line`, at which it usually stops.


def line_integrator(
    atoms: Sequence[Atom], measure: Measure, other: Measure | None, inner: Integrator | None
) -> Integrator:
    """Integrate the atoms over y; or, for an energy, the potential `inner` of `other`."""
    line = as_line(measure)
    assert line is not None
    kinks = sorted({kink for atom in atoms for kink in atom.kinks})
    singular = any(atom.singular for atom in atoms)

    def potential(X: Tensor) -> Tensor:
        cuts = torch.cat([X, X.new_tensor(kinks).expand(*X.shape[:-1], -1)], -1)
        return integrate_line(
            lambda offsets: reduce(mul, (atom.at_offsets(X, offsets) for atom in atoms)),
            line,
            cuts,
            singular,
        )

    if other is None or inner is None:
        cost = 256 * torch.broadcast_shapes(*(atom.batch_shape for atom in atoms)).numel()
        return Integrator(
            lambda X: in_blocks(potential, X, cost=cost, retained=32), quadrature=True
        )

    def energy(_: None) -> Tensor:
        ends = other._box().flatten() if other is not measure else line.shift.new_empty(0)
        origin = line._quantile(ends.new_tensor([0.5], dtype=torch.float64)).detach()
        cuts = torch.cat([origin, origin.new_tensor(kinks), ends[ends.isfinite()]])
        atom, second = atoms[0], as_line(other) if other._needs_quadrature() else None
        tracked = any(b.requires_grad for m in (measure, other) for b in m.buffers())
        many = len(atoms) == 1 and atom.batch_shape.numel() >= _MANY_GAUSSIANS
        if many and isinstance(atom, Gaussian) and second is not None and not tracked:
            energies = gaussian_energies(atom, line, second, cuts, _TOLERANCE)
            if energies is not None:
                return energies
        return integrate_line(lambda y: inner.evaluate((origin + y)[:, None]), line, cuts)[
            ..., None
        ]

    return Integrator(energy, quadrature=True)


def density_rule(
    measure: Measure, cuts: Tensor, atoms: Sequence[Atom]
) -> tuple[Tensor, Tensor] | None:
    """Return nodes and weights under a scalar density, for products of atoms centred at `cuts`.

    It is None if the rule misses mass, or if an atom grows and the variance is infinite.
    """
    line = as_line(measure)
    assert line is not None
    if any(atom.unbounded for atom in atoms) and not line._moments()[1].isfinite().all():
        return None
    # Smooth atoms need only one cut in each lengthscale.
    if 0 < (sharpness := max(atom.sharpness() for atom in atoms)) < math.inf:
        cuts = (cuts * sharpness).round() / sharpness
    kinks = [kink for atom in atoms for kink in atom.kinks]
    cuts = torch.cat([cuts, cuts.new_tensor(kinks)]).unique()
    origin = line._quantile(cuts.new_tensor([0.5])).detach()  # Offsets from it keep their digits.
    for level in range(_PRODUCT_LEVEL, FINEST_LEVEL + 1):
        offsets, weights = line._nodes(torch.cat([origin, cuts]), level)
        if (weights.sum() - 1).abs() <= 2 * MASS_ERROR:
            kept = weights > 1e-20
            return origin + offsets[kept], weights[kept] / weights[kept].sum()
    return None


def integrate_line(
    integrand: Callable[[Tensor], Tensor], line: Line, cuts: Tensor, singular: bool = False
) -> Tensor:
    """Integrate a function of the offset from the first cut, smooth between the `... x k` cuts."""
    for level in range(4, FINEST_LEVEL + 1):
        offsets, weights = line._nodes(cuts, level, singular)
        values = integrand(offsets)
        if not values.numel():
            break
        with torch.no_grad():
            change = (level_change(weights) * values).sum(-1).abs().max()
            size = (weights * values).abs().sum(-1).max()
            # Two levels also agree if both miss a narrow peak of the density; the mass shows that.
            missed = (weights.sum(-1) - 1).abs().max() > 2 * MASS_ERROR
        if change <= _TOLERANCE * size and not missed:
            break
    else:
        change = change + (weights.sum(-1).detach() - 1).abs().max() * size * missed
        if not change <= 1e-6 * size:
            warnings.warn(
                f"One-dimensional quadrature reached a relative accuracy of only about "
                f"{change / size:.0e}. The kernel or the density is rough or oscillates.",
                NumericsWarning,
                stacklevel=2,
            )
    return (weights * values).sum(-1)
