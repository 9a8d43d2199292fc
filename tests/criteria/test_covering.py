import itertools
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from botorch_spacefill import DesignSpace, DiscreteMeasure, GaussianMeasure, covering_radius


def cube(d):
    return np.array([[0.0] * d, [1.0] * d])


def grid(levels, d):
    return np.array(list(itertools.product(levels, repeat=d)), dtype=float)


def solve(rows):
    """Gauss-Jordan elimination on an augmented matrix of fractions; None if it is singular."""
    for k in range(len(rows)):
        pivot = next((i for i in range(k, len(rows)) if rows[i][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        top = [entry / rows[k][k] for entry in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, top, strict=True)] for row in rows]
        rows[k] = top
    return [row[-1] for row in rows]


def rational_radius(X, bounds):
    """Try, in exact arithmetic, every place that k walls and d + 1 - k design points pin down."""
    X, bounds = (np.vectorize(Fraction, otypes=[object])(a) for a in (X, bounds))
    d, best = X.shape[1], 0
    for walls in itertools.product((0, 1, None), repeat=d):
        fixed = [
            [Fraction(i == j) for i in range(d)] + [bounds[wall, j]]
            for j, wall in enumerate(walls)
            if wall is not None
        ]
        for a, *others in itertools.combinations(X, d + 1 - len(fixed)):
            point = solve(fixed + [[*(2 * (b - a)), b @ b - a @ a] for b in others])
            if point and all(bounds[0] <= point) and all(point <= bounds[1]):
                best = max(best, ((X - point) ** 2).sum(1).min())
    return math.sqrt(best)


@st.composite
def awkward_designs(draw):
    """Coarse coordinates give repeats, collinear and cospherical points, and points on walls."""
    d, n = draw(st.integers(1, 3)), draw(st.integers(1, 6))
    coarse = st.sampled_from([-0.5, 0, 0.25, 0.5, 0.5 + 1e-14, 0.75, 1, 1.5])
    entry = draw(st.sampled_from([coarse, st.integers(-200, 1200).map(lambda k: k / 1000)]))
    X = np.array(draw(st.lists(entry, min_size=n * d, max_size=n * d))).reshape(n, d)
    width = st.sampled_from([1, 1, 1, 1, 3, 0, 1e-4, 1e-8, 1e-15, 1e15])
    widths = np.array(draw(st.lists(width, min_size=d, max_size=d)), dtype=float)
    return X * np.where(widths > 0, widths, 1), cube(d) * widths


@settings(max_examples=60)
@given(awkward_designs())
def test_matches_exact_arithmetic_on_degenerate_designs(case):
    X, bounds = case
    expected = rational_radius(X, bounds)
    assert covering_radius(X, bounds).item() == pytest.approx(expected, rel=1e-13, abs=0)


@pytest.mark.parametrize(("d", "side"), [(1, 3000), (2, 50), (3, 7)])
def test_grids(d, side):
    centres, nodes = (np.arange(side) + 0.5) / side, np.linspace(0, 1, side + 1)
    for levels in (centres, nodes):
        radius = covering_radius(grid(levels, d), cube(d)).item()
        assert radius == pytest.approx(d**0.5 / (2 * side), rel=1e-11)


def test_finds_the_one_hole_in_a_large_grid():
    X = grid(np.linspace(0, 1, 61), 2)
    assert covering_radius(np.delete(X, 3000, 0), cube(2)).item() == pytest.approx(1 / 60, 1e-12)


def test_points_on_a_sphere_leave_its_centre_farthest():
    directions = torch.nn.functional.normalize(torch.randn(500, 3, dtype=torch.float64), dim=1)
    assert covering_radius(0.5 + 0.7 * directions, cube(3)).item() == pytest.approx(0.7, 1e-13)


@pytest.mark.parametrize(("d", "side"), [(2, 301), (3, 41)])
def test_a_fine_grid_brackets_the_radius(d, side):
    X = np.random.default_rng(d).random((60, d))
    X = np.vstack([X, grid([0, 1], d)])
    lower = cdist(grid(np.linspace(0, 1, side), d), X).min(1).max()
    assert lower <= covering_radius(X, cube(d)).item() <= lower + d**0.5 / (2 * side - 2)


@pytest.mark.parametrize("d", [2, 5])
@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1e-15, 0), (1, 2.0**30)])
def test_follows_the_scale_and_ignores_the_origin(d, scale, shift):
    X = np.random.default_rng(0).integers(0, 1024, (20, d)) / 1024
    moved = covering_radius(X * scale + shift, cube(d) * scale + shift).item()
    assert moved / scale == pytest.approx(covering_radius(X, cube(d)).item(), rel=1e-4 ** (6 - d))


def test_remote_points():
    assert covering_radius([[0.5, 0.5], [1e300, 0]], cube(2)).item() == pytest.approx(0.5**0.5)
    assert covering_radius([[1e300, 0]], cube(2)).item() == pytest.approx(1e300)


def test_fixed_columns_do_not_count_toward_the_exact_dimensions():
    X = np.hstack([grid([0.25, 0.75], 2), np.full((4, 4), 2.25)])
    bounds = np.hstack([cube(2), np.full((2, 4), 2.0)])
    assert covering_radius(X, bounds).item() == pytest.approx(6**0.5 / 4, rel=1e-14)


@pytest.mark.parametrize("d", [4, 6])
def test_the_estimate_climbs_into_interior_holes_and_stays_below(d):
    # A grid with uneven cells: the widest gap is the centre of its largest cell.
    exact = 0.3 * d**0.5
    assert 0.999 * exact < covering_radius(grid([0, 0.6, 1], d), cube(d)).item() <= exact + 1e-15


def test_the_estimate_finds_the_far_corner_in_many_dimensions():
    point = np.random.default_rng(0).random((1, 60))
    exact = np.linalg.norm(np.maximum(point, 1 - point))
    assert covering_radius(point, cube(60)).item() == pytest.approx(exact, rel=1e-12)


def test_a_discrete_measure_is_covered_exactly():
    pool, X = np.random.default_rng(0).random((2, 300, 7))
    expected = cdist(pool, X[:9]).min(1).max()
    assert covering_radius(X[:9], DiscreteMeasure(pool)).item() == pytest.approx(expected, 1e-14)
    assert covering_radius(pool, DiscreteMeasure(pool)).item() == 0


def test_a_design_space_counts_only_its_feasible_set():
    triangle = DesignSpace(cube(2), inequality_constraints=[([0, 1], [-1.0, -1.0], -1.0)])
    assert 0.995 < covering_radius([[0.0, 0.0]], triangle).item() <= 1 + 1e-9
    levels = DesignSpace([[0, 0], [4, 1]], discrete_dims={0: [0, 3, 4], 1: [0, 1]})
    assert covering_radius([[0, 0], [4, 0]], levels).item() == pytest.approx(2**0.5, rel=1e-14)


def test_the_estimate_reaches_the_tips_of_a_simplex():
    parts = 8
    simplex = DesignSpace(cube(parts), equality_constraints=[(range(parts), [1.0] * parts, 1.0)])
    exact = (1 - 1 / parts) ** 0.5
    assert 0.999 * exact < covering_radius([[1 / parts] * parts], simplex).item() <= exact + 1e-8


def test_batches_and_dtype():
    X = torch.rand(2, 3, 9, 2, requires_grad=True)
    radii = covering_radius(X, cube(2))
    assert radii.shape == (2, 3) and radii.dtype == torch.float32
    assert radii[1, 2] == covering_radius(X[1, 2], cube(2))


def test_an_unbounded_measure_is_refused():
    with pytest.raises(InputDataError, match="unbounded"):
        covering_radius([[0.0]], GaussianMeasure([0.0], [1.0]))
