"""Find the integrator for a product of atoms against one measure or two.

Each function takes `measure` and `other`. If `other` is None the integrator gives potentials, and
if not the mutual energy. `depth` is the number of batch dimensions in use; the nodes of a mixture
of Gaussians go in a new one before them.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import add, mul
from typing import Any

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from torch import Tensor

from ..._utils.blocks import in_blocks
from ..._utils.groups import connected
from ...measures import DiscreteMeasure, Measure
from .._formulas.anova import Centred
from .._formulas.atoms import Atom, Integrator, NoIntegrator, take
from .._formulas.factors import Factors
from .._formulas.form import Form, Term, unwrap
from .._formulas.opaque import Opaque
from .._formulas.radial import Radial, RadialPower
from .._formulas.stationary import Gaussian
from .line import line_integrator
from .mixing import mix


def plan_form(form: Form, measure: Measure, other: Measure | None, depth: int) -> Integrator:
    if form.registered:
        # No registered form covers a product over shared columns, for one.
        with suppress(NoIntegrator):
            return _plan_terms(unwrap(form.registered, measure), measure, other, depth)
    return _plan_terms(form.terms, measure, other, depth)


def _plan_terms(
    terms: Sequence[Term], measure: Measure, other: Measure | None, depth: int
) -> Integrator:
    integrators = [(term, plan(term.atoms, measure, other, depth)) for term in terms]
    return Integrator(
        lambda X: reduce(
            add, (term.scale(integrator.evaluate(X), 1) for term, integrator in integrators)
        ),
        any(integrator.quadrature for _, integrator in integrators),
    )


def plan(atoms: Sequence[Atom], measure: Measure, other: Measure | None, depth: int) -> Integrator:
    """Drop the columns that no atom reads, and integrate over the rest."""
    columns = sorted({column for atom in atoms for column in atom.columns})
    if not columns:
        mass = measure._mass()[None] * (1 if other is None else other._mass())
        return Integrator(lambda X: mass)
    return _on_columns(columns, atoms, measure, other, depth)


def _marginals(columns: Sequence[int], measure: Measure, other: Measure | None) -> tuple[Any, Any]:
    marginal = measure._marginal(columns)._simplify()
    if other is None or other is measure:
        return marginal, other and marginal
    return marginal, other._marginal(columns)._simplify()


def _on_columns(
    columns: list[int], atoms: Sequence[Atom], measure: Measure, other: Measure | None, depth: int
) -> Integrator:
    atoms = list(Term(tuple(atoms)).atoms_on(columns))
    integrator = _choose(_merge_gaussians(atoms), *_marginals(columns, measure, other), depth)
    if other is not None or len(columns) == measure.dim:
        return integrator
    return integrator._replace(evaluate=lambda X: integrator.evaluate(take(X, columns)))


def _choose(atoms: list[Atom], measure: Measure, other: Measure | None, depth: int) -> Integrator:
    """Try the ways to integrate in turn, from the cheapest and most exact."""
    measures = [measure] if other is None else [measure, other]
    first, alone = atoms[0], len(atoms) == 1
    if alone and (integrator := first.own_integrator(measure, other, depth)):
        return integrator
    # An energy is symmetric, so either measure may be the one that is summed over.
    orders = [(measure, other)] if other is None else [(other, measure), (measure, other)]
    for this, that in orders:
        if (discrete := this._as_discrete()) is not None:
            return _sum_points(atoms, discrete, that, depth)
    for this, that in orders:
        if components := this._as_mixture():
            return _sum_components(atoms, components, that, depth)
    if alone and isinstance(first, Factors) and (integrator := _closed_form(first, measure, other)):
        return integrator
    # Whole atoms first, which keeps products of factors vectorised over their columns.
    for whole in (atoms, [atom for atom in atoms if not isinstance(atom, Factors)]):
        links = [atom.columns for atom in whole] + [b for m in measures for b in m._blocks()]
        if len(groups := connected(links, measure.dim)) > 1:
            integrators = [_on_columns(group, atoms, measure, other, depth) for group in groups]
            return Integrator(
                lambda X, integrators=integrators: reduce(
                    mul, (integrator.evaluate(X) for integrator in integrators)
                ),  # type: ignore[misc]
                any(integrator.quadrature for integrator in integrators),
            )
    # A finite product is listed point by point, unless that is long and a mixture can split it.
    mixes = all(isinstance(atom, Factors | Radial) and not atom.singular for atom in atoms)
    for this, that in reversed(orders):
        if (listed := this._enumerate(2**9 if mixes else 2**14)) is not None:
            return _sum_points(atoms, listed, that, depth)

    _check_convergence(atoms, measures)
    lines = measure.dim == 1 and all(m._is_parametric() for m in measures)
    factor = first.line() if lines and alone and isinstance(first, Radial) else None
    if factor and (integrator := _closed_form(factor, measure, other)):
        return integrator
    radials = [atom for atom in atoms if isinstance(atom, Radial)]
    gaussians = all(isinstance(atom, Radial | Gaussian) for atom in atoms)
    exact = gaussians and (_same_box(measure, other) or _normal(measure, other))
    if 1 <= len(radials) <= 2 and (exact or not lines):  # Each takes about 100 Gaussians.
        rest = [atom for atom in atoms if atom is not radials[0]]
        return mix(radials[0], rest, measure, other, depth, plan)
    # An unknown kernel is called with x + offset, which can round to x, where it is infinite.
    if not lines or any(isinstance(atom, Opaque) and atom.singular for atom in atoms):
        raise NoIntegrator
    if alone and isinstance(first, Centred):
        sides = [_choose([first._base], each, None, depth) for each in measures]
        return first.by_base(_choose([first._base], measure, other, depth), sides)
    inner = None if other is None else _choose(atoms, other, None, depth)
    return line_integrator(atoms, measure, other, inner)


def _merge_gaussians(atoms: list[Atom]) -> list[Atom]:
    """Gaussians multiply into one, with the squared rates added."""
    gaussians = [atom for atom in atoms if isinstance(atom, Gaussian)]
    columns = sorted({column for atom in gaussians for column in atom.columns})
    if len(gaussians) < 2:
        return atoms
    squares = []
    for atom in gaussians:
        (rates,) = atom.parameters
        index = rates.new_tensor([columns.index(c) for c in atom.columns], dtype=torch.long)
        zeros = rates.new_zeros(*rates.shape[:-3], len(columns), 1, 1)
        squares.append(zeros.index_add(-3, index, rates**2))
    merged = Gaussian(tuple(columns), (reduce(add, squares).sqrt(),))
    return [merged, *(atom for atom in atoms if not isinstance(atom, Gaussian))]


def _check_convergence(atoms: list[Atom], measures: list[Measure]) -> None:
    freedom = max(measure._freedom() for measure in measures)
    for atom in atoms:
        if isinstance(atom, RadialPower) and atom.singular and -atom.exponent >= freedom:
            raise InputDataError(
                f"The energy is infinite: a singular kernel with s = {abs(atom.exponent):g} needs "
                f"a measure of dimension above s, but this one has dimension {freedom}. Lower s, "
                "or use the bounded surrogate MultiquadricKernel."
            )
    if any(atom.unbounded for atom in atoms) and not all(
        measure._moments()[1].isfinite().all() for measure in measures
    ):
        raise UnsupportedError(
            "A kernel that grows with distance may have infinite energy under a measure of "
            "infinite variance. Use a bounded kernel, or a measure with lighter tails."
        )


def _sum_points(
    atoms: list[Atom], discrete: DiscreteMeasure, other: Measure | None, depth: int
) -> Integrator:
    points, weights = discrete.points.double(), discrete.weights.double()
    if any(atom.singular for atom in atoms):
        points, weights = points[weights != 0], weights[weights != 0]
    if other is None or other is discrete:
        batch = torch.broadcast_shapes(*(atom.batch_shape for atom in atoms))
        form = Form([Term(tuple(atoms))], discrete.dim, batch)
        if other is None:
            return Integrator(lambda X: form.apply(X, points, weights))
        return Integrator(lambda _: form.quadratic(points, weights)[..., None])
    integrator = _choose(atoms, other, None, depth)
    return integrator._replace(evaluate=lambda _: integrator.evaluate(points) @ weights[:, None])


def _sum_components(
    atoms: list[Atom], components: list[tuple[Tensor, Measure]], other: Measure | None, depth: int
) -> Integrator:
    integrators = [_choose(atoms, part._simplify(), other, depth) for _, part in components]
    pairs = list(zip((weight for weight, _ in components), integrators, strict=True))
    return Integrator(
        lambda X: reduce(add, (weight * integrator.evaluate(X) for weight, integrator in pairs)),
        any(integrator.quadrature for integrator in integrators),
    )


def _same_box(measure: Measure, other: Measure | None) -> bool:
    if not measure._is_solid_box():
        return False
    if other is None or other is measure:
        return True
    fixed = other._is_solid_box() and not (other._box() + measure._box()).requires_grad
    return fixed and torch.equal(other._box(), measure._box())


def _normal(measure: Measure, other: Measure | None) -> bool:
    return all(m is None or m._as_gaussian() is not None for m in (measure, other))


def _closed_form(atom: Factors, measure: Any, other: Any) -> Integrator | None:
    """Multiply the columns' closed forms (section 3.6 of the paper, Tensor product kernels)."""

    def over_points(function: Any) -> Integrator:
        def block(X: Tensor) -> Tensor:
            return function(X.mT.contiguous()[..., None]).prod(-3)[..., 0]

        cost = 4 * atom.batch_shape.numel() * measure.dim  # Four temporaries are alive at once.
        return Integrator(lambda X: in_blocks(block, X, cost=cost))

    if "interval" in atom.closed and _same_box(measure, other):
        lower, upper = measure._box()[..., None, None]
        if other is None:
            return over_points(lambda x: atom.interval_potential(x, lower, upper))
        return Integrator(lambda _: atom.interval_energy(lower, upper).prod(-3)[..., 0])
    if "normal" not in atom.closed or not _normal(measure, other):
        return None
    measures = [measure] if other is None else [measure, other]
    if all(len(m._blocks()) == m.dim and (m._variances() > 0).all() for m in measures):
        moments = [
            part.double()[:, None, None] for m in measures for part in (m.mean, m._variances())
        ]
        if other is None:
            return over_points(lambda x: atom.normal_energy(*moments, x, x.new_zeros(())))  # type: ignore[call-arg]
        return Integrator(lambda _: atom.normal_energy(*moments).prod(-3)[..., 0])
    if isinstance(atom, Gaussian):
        root, mean = torch.cat([m._root() for m in measures], 1), measure.mean.double()
        return Integrator(
            lambda X: atom.correlated_energy(
                (X if other is None else other.mean[None]) - mean, root
            )
        )
    return None
