"""Gauss rules on lines and their tensor products, for integrands that have no closed form."""

import math
import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from botorch.exceptions.warnings import NumericsWarning
from torch import Tensor

from ...measures import DiscreteMeasure, Measure, ProductMeasure
from ...measures._support import integration_nodes
from .._formulas.anova import Centred, Polynomial
from .._formulas.factors import Factors
from .._formulas.form import Form, Term
from .._formulas.radial import Radial
from .._formulas.stationary import Gaussian, Matern, Periodic
from .line import density_rule

_ORDER = 12  # Reaches rounding level on a panel as wide as its distance from a singular point.
_MAX_DEPTH = 44
# The levels of a fine rule in one, two and three columns. At level 0, a column has so many nodes.
_GRID_LEVELS, _PER_LEVEL, _LARGEST_NESTED = (7, 4, 2), 12, 2**18
_LEAST_SIDE = 16  # The nodes in each column of a grid. With fewer, a sample does as well.
_DEVIATIONS = 9  # The normal distribution has mass 2e-19 beyond.
_NORMAL_PANELS = 12  # Over that range.
_PANEL_WIDTH = 1.5  # In lengthscales. On it, a product of two Gaussians errs by 3e-19.
_MOST_LEVELS = 2**14
# On panels up to these widths in lengthscales, these orders err by 1e-14 for exp(-2 sqrt(5) r).
_LEAN_WIDTHS, _LEAN_ORDERS = (0.05, 0.3), (4, 6, _ORDER)

# A term of a kernel: its coefficient alone, and a 1-D kernel for each column.
Tensorised = tuple[Term, list[Form]]


def tensorise(form: Form) -> list[Tensorised] | None:
    """Write a kernel as a sum of products of 1-D kernels, if it is one."""
    atoms = [atom for term in form.terms for atom in term.atoms]
    if not all(isinstance(atom, Factors) or len(atom.columns) == 1 for atom in atoms):
        return None

    def column(term: Term, j: int) -> Form:
        return Form([Term(term.atoms_on([j]))], 1, form.batch_shape)

    return [(Term((), t.coefficient), [column(t, j) for j in range(form.dim)]) for t in form.terms]


def splittable(form: Form, measure: Measure) -> tuple[list[Tensorised], list[Measure]] | None:
    """Return the kernel's terms and the measure's columns, if `split_rule` serves them all."""
    if not ((lines := _plain_lines(measure)) and (terms := tensorise(form))):
        return None
    for j, line in enumerate(lines):
        if not (line._as_discrete() or _are_peaked([columns[j] for _, columns in terms])):
            return None
    return terms, lines


def _are_peaked(kernels: Sequence[Form]) -> bool:
    """Other atoms may vary quickly far from their centre, where the panels are wide."""
    atoms = (atom for kernel in kernels for atom in kernel.terms[0].atoms)
    return all(isinstance(a, Factors | Radial) and not isinstance(a, Periodic) for a in atoms)


def _plain_lines(measure: Measure) -> list[Measure] | None:
    lines = [line._simplify() for line in measure._lines() or ()]
    plain = (line._is_solid_box() or line._as_gaussian() or line._as_discrete() for line in lines)
    return lines if lines and all(plain) else None


@cache
def _legendre(order: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2


def _panels(edges: Tensor, order: int = _ORDER) -> tuple[Tensor, Tensor]:
    nodes, weights = (edges.new_tensor(part) for part in _legendre(order))
    widths = edges.diff()[..., None]
    return (edges[..., :-1, None] + widths * nodes).flatten(-2), (widths * weights).flatten(-2)


def split_rule(line: Measure, cuts: Tensor, kernels: Sequence[Form]) -> tuple[Tensor, Tensor]:
    """Return `... x m` nodes and weights for products of kernels centred at `... x k` cuts.

    Panels end at the cuts, where the kernels have kinks, and halve towards them until the
    kernel's peak is resolved, so the error is at rounding level for any lengthscale.
    """
    if (discrete := line._as_discrete()) is not None:
        return discrete.points[:, 0].double(), discrete.weights.double()
    fixed = _even_edges(line, 1 if line._as_gaussian() is None else _NORMAL_PANELS)
    kinks = sorted({kink for k in kernels for atom in k.terms[0].atoms for kink in atom.kinks})
    cuts = torch.cat([cuts, cuts.new_tensor(kinks).expand(*cuts.shape[:-1], -1)], -1)
    lower, upper = fixed[[0, -1], None].expand(*cuts.shape[:-1], 2, 1).unbind(-2)
    faint = {kink for k in kernels for atom in k.terms[0].atoms for kink in atom.faint_kinks}
    inner = torch.cat([fixed[1:-1], fixed.new_tensor(sorted(faint)).clamp(fixed[0], fixed[-1])])
    cuts, inner = cuts.clamp(lower, upper), inner.expand(*cuts.shape[:-1], -1)
    widest = torch.cat([lower, inner, cuts, upper], -1).detach().sort().values.diff().max()
    depth = max(_depth(kernel, fixed[0], widest) for kernel in kernels)
    offsets = widest * widest.new_tensor(0.5 ** np.arange(1, depth + 1))
    graded = (cuts[..., None] + torch.cat([-offsets, offsets])).flatten(-2)
    # The integrand is continuous, so moving an inner edge changes nothing and needs no gradient.
    inner = torch.cat([inner, cuts, graded.clamp(lower, upper)], -1).detach().sort().values
    return _weighted_panels(line, torch.cat([lower, inner, upper], -1))


def smooth_rule(line: Measure, kernels: Sequence[Form], most: int) -> tuple[Tensor, Tensor] | None:
    """As `split_rule`, but for any centres. It is None for a kink, or for over `most` nodes."""
    if (discrete := line._as_discrete()) is not None:
        return discrete.points[:, 0].double(), discrete.weights.double()
    sharpness = max(math.hypot(*(a.sharpness() for a in k.terms[0].atoms)) for k in kernels)
    panels = _even_edges(line, 1).diff().item() * sharpness / _PANEL_WIDTH
    if line._as_gaussian() is not None:
        panels = math.hypot(panels, _NORMAL_PANELS)
    if not panels * _ORDER <= most:
        return None
    return _weighted_panels(line, _even_edges(line, max(math.ceil(panels), 1)))


def product_rule(
    line: Measure, cuts: Tensor, kernels: Sequence[Form]
) -> tuple[Tensor, Tensor] | None:
    """Return `m x dim` nodes and m weights that are exact for products of two of these kernels.

    Those are centred at the k `cuts`. It serves any finite measure, and most in one dimension.
    """
    line = line._simplify()
    if (listed := line._enumerate(_MOST_LEVELS)) is not None:
        return listed.points.double(), listed.weights.double()
    if components := line._as_mixture():
        rules = [product_rule(part, cuts, kernels) for _, part in components]
        if not (found := [rule for rule in rules if rule]) or len(found) < len(rules):
            return None
        weights = [share * rule[1] for (share, _), rule in zip(components, found, strict=True)]
        return torch.cat([nodes for nodes, _ in found]), torch.cat(weights)
    if line.dim > 1:
        return None
    rule = None
    if _plain_lines(line):
        rule = smooth_rule(line, kernels, _MOST_LEVELS)
        if _are_peaked(kernels) and (rule is None or len(rule[0]) > 4 * _ORDER * len(cuts)):
            rule = _lean_rule(line, cuts, kernels) or split_rule(line, cuts, kernels)
    elif line._needs_quadrature() and _are_peaked(kernels):
        rule = density_rule(line, cuts, [atom for k in kernels for atom in k.terms[0].atoms])
    return rule and (rule[0][:, None], rule[1])


def _lean_rule(
    line: Measure, cuts: Tensor, kernels: Sequence[Form]
) -> tuple[Tensor, Tensor] | None:
    """As `split_rule`, with a third of the nodes or fewer, for kernels that allow it.

    Between their kinks these are analytic on the scale of their lengthscales, so a panel that is
    much narrower needs only a few nodes.
    """
    atoms = [atom for kernel in kernels for atom in kernel.terms[0].atoms]
    if not all(isinstance(atom, Centred | Gaussian | Matern | Polynomial) for atom in atoms):
        return None
    span = _even_edges(line, 1).diff().item()
    lengths = [own.min().item() for atom in atoms if (own := atom.lengthscales()) is not None]
    length = min([span if line._as_gaussian() is None else span / _NORMAL_PANELS, *lengths])
    if span / length > len(cuts):
        return None
    even = _even_edges(line, math.ceil(span / length))
    kinks = even.new_tensor([kink for atom in atoms for kink in atom.faint_kinks])
    edges = torch.cat([even, cuts, kinks]).clamp(even[0], even[-1]).unique().unfold(0, 2, 1)
    kinds = torch.bucketize(edges.diff()[:, 0] / length, even.new_tensor(_LEAN_WIDTHS))
    rules = [_weighted_panels(line, edges[kinds == k], n) for k, n in enumerate(_LEAN_ORDERS)]
    nodes, weights = (torch.cat([rule[k].flatten() for rule in rules]) for k in range(2))
    return nodes, weights


def _even_edges(line: Measure, panels: int) -> Tensor:
    """Return the edges of equal panels over an interval, or over the bulk of a normal density."""
    steps = torch.linspace(0, 1, panels + 1, dtype=torch.float64, device=line.device)
    if (normal := line._as_gaussian()) is None:
        lower, upper = line._box()
        return torch.lerp(lower, upper, steps)
    return normal.mean.double() + normal._variances().sqrt() * _DEVIATIONS * (2 * steps - 1)


def _weighted_panels(line: Measure, edges: Tensor, order: int = _ORDER) -> tuple[Tensor, Tensor]:
    nodes, weights = _panels(edges, order)
    if (normal := line._as_gaussian()) is None:
        return nodes, weights / line._box().diff(dim=0)[0]
    mean, deviation = normal.mean.double(), normal._variances().sqrt()
    density = (-(((nodes - mean) / deviation) ** 2) / 2).exp() / math.sqrt(2 * math.pi)
    return nodes, weights * density / deviation


@torch.no_grad()
def _depth(kernel: Form, origin: Tensor, width: Tensor) -> int:
    """Return how often to halve a panel at a kernel's centre, to integrate it and its square."""
    ends = width * width.new_tensor(0.5 ** np.arange(_MAX_DEPTH, -1, -1))
    from_centre = torch.stack([torch.zeros_like(ends), ends], -1)
    nodes, weights = _panels(torch.cat([from_centre, ends.unfold(0, 2, 1)]))
    values = kernel.gram(origin.reshape(1, 1), origin + nodes.reshape(-1, 1))
    values = torch.stack([values, values**2]).reshape(-1, *nodes.shape)
    whole, pieces = (values * weights).sum(-1).tensor_split([len(ends)], -1)
    graded = torch.cat([whole[:, :1], pieces], -1).cumsum(-1)
    # Far from the origin, the rounding of the nodes themselves sets the accuracy.
    noise = 1e-16 * origin.abs() * values.abs().amax((1, 2))[:, None]
    resolved = ((whole - graded).abs() <= 1e-14 * graded[:, -1:].abs() + noise).all(0)
    return _MAX_DEPTH + 1 - int(resolved.cumprod(0).sum())


def line_grid(line: Measure, size: int) -> DiscreteMeasure:
    """Return a rule of about `size` nodes for smooth functions under a 1-D probability measure."""
    line = line._simplify()
    if (whole := line._enumerate(size)) is not None:
        return whole
    panels = math.ceil(size / 32)
    edges = torch.linspace(0, 1, panels + 1, dtype=torch.float64, device=line.device)
    nodes, weights = _panels(edges, size // panels)
    if (normal := line._as_gaussian()) is None:
        return DiscreteMeasure(line._quantile(nodes[:, None]), weights)
    # The trapezoid rule converges geometrically under the normal density.
    reach = min(math.sqrt(math.pi * size) * 0.8, 7.0)
    nodes = torch.linspace(-reach, reach, size, dtype=torch.float64, device=line.device)
    points = normal.mean.double() + normal._variances().sqrt() * nodes[:, None]
    return DiscreteMeasure(points, (-(nodes**2) / 2).softmax(0))


def replace_by_nodes(
    measure: Measure, size: int, what: str | None, *, allow_grid: bool = True
) -> DiscreteMeasure:
    """Return about `size` weighted nodes, and warn, naming `what`, unless they are the measure.

    A few independent columns get a Gauss grid if allowed, which is far more accurate than sampling.
    """
    nodes, whole = integration_nodes(measure, size)
    grid = _gauss_grid(measure._simplify(), size) if allow_grid and not whole else None
    nodes = nodes if grid is None else grid
    if what is not None and not whole:
        warnings.warn(
            f"{what}, so the measure is replaced by {len(nodes.points)} "
            f"{'sampled points' if grid is None else 'grid nodes'}. To choose the size and silence "
            "this, pass measure.discretize(n).",
            NumericsWarning,
            stacklevel=4,
        )
    return nodes


def nested_grids(measure: Measure) -> list[DiscreteMeasure]:
    """Return a fine and a coarse rule that reach into the tails, for a few independent columns.

    The list is empty for any other measure.
    """
    lines = [line._simplify() for line in measure._simplify()._lines() or ()]
    if measure._samples_within() or not 0 < len(lines) <= len(_GRID_LEVELS):
        return []
    grids = []
    for level in (_GRID_LEVELS[len(lines) - 1] - step for step in range(2)):
        rules = [line._with_fixed_rules(level) for line in lines]
        if not (rules := _plain_lines(ProductMeasure(*rules)) or []):
            return []
        parts = [rule._as_discrete() or line_grid(rule, _PER_LEVEL << level) for rule in rules]
        grids.append(ProductMeasure(*parts)._enumerate(_LARGEST_NESTED))
    return [] if None in grids else grids  # type: ignore[return-value]


def _gauss_grid(measure: Measure, size: int) -> DiscreteMeasure | None:
    varying = int((measure._box().diff(dim=0) > 0).sum())
    side = int(size ** (1 / max(varying, 1)) + 1e-9)
    if side < _LEAST_SIDE or not (lines := _plain_lines(measure)):
        return None
    return ProductMeasure(*(line_grid(line, side) for line in lines))._enumerate(size)
