import math

import pytest
import torch
from botorch.exceptions import UnsupportedError
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from linear_operator.utils.errors import NanError
from scipy.optimize import minimize_scalar

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    DistanceKernel,
    GaussianMeasure,
    LogarithmicKernel,
    ProductMaternKernel,
    RieszKernel,
    UniformMeasure,
    covering_radius,
    herding,
    packing_radius,
    potential,
    squared_mmd,
)
from tests.algorithms.dense import LINE, SQUARE, Problem, grid, random_points

STEPS = ["uniform", "frank-wolfe", "dunn-harshbarger", "optimal"]
MATERN = ProductMaternKernel(nu=1.5, lengthscale=0.25)
KERNELS = {
    "matern": MATERN,
    "rbf": RBFKernel().double().initialize(lengthscale=0.2),
    "distance": DistanceKernel(),
    "uneven diagonal": (MaternKernel().initialize(lengthscale=0.3) + LinearKernel()).double(),
}
PROBLEMS = {name: (kernel, SQUARE) for name, kernel in KERNELS.items()}
PROBLEMS["uneven diagonal"] = (
    KERNELS["uneven diagonal"],
    DiscreteMeasure(random_points(200, seed=1)),
)


def brute_force(problem, n, given, step, rule, repeats):
    """Herding from its definition, with everything recomputed at each step."""
    vertices = torch.eye(len(problem.P), dtype=torch.float64)
    weights = vertices[:given].sum(0) / max(given, 1)
    taken, steps, trace = list(range(given)), [], []
    dunn = [1.0]
    for _ in range(given + n):
        dunn.append(dunn[-1] - dunn[-1] ** 2 / 2)
    for k in range(given, given + n):
        if k == 0 or step != "optimal":
            size = {"frank-wolfe": 2 / (k + 3), "dunn-harshbarger": dunn[k]}.get(step, 1 / (k + 1))
            sizes = torch.full_like(problem.P, size if k else 1.0)
        else:  # The vertex of the parabola through three values.
            a, b, c = (problem.mmd(weights.lerp(vertices, t)) for t in (0.0, 0.5, 1.0))
            sizes = ((3 * a - 4 * b + c) / (4 * (a - 2 * b + c))).nan_to_num().clamp(0, 1)
        moved = weights.lerp(vertices, sizes[:, None])
        scores = problem.mmd(moved) if rule == "mmd" else problem.K @ weights - problem.P
        scores[taken[:given] if repeats else taken] = math.inf
        taken.append(int(scores.argmin()))
        weights = moved[taken[-1]]
        steps.append(float(sizes[taken[-1]]))
        trace.append(problem.mmd(weights))
    shares = [
        size * math.prod(1 - later for later in steps[i + 1 :]) for i, size in enumerate(steps)
    ]
    return (
        [index - given for index in taken[given:]],
        weights.new_tensor(shares),
        torch.stack(trace),
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("rule", ["direction", "mmd"])
@pytest.mark.parametrize(
    ("given", "repeats", "count"), [(0, False, 60), (3, False, 60), (0, True, 9)]
)
def test_running_sums_equal_brute_force(name, step, rule, given, repeats, count):
    (kernel, measure), points = PROBLEMS[name], random_points(given + count)
    options = {"step": step, "rule": rule, "repeats": repeats, "X_baseline": points[:given]}
    design = herding(kernel, measure, 12, candidates=points[given:], **options)
    problem = Problem(kernel, measure, points)
    indices, weights, trace = brute_force(problem, 12, given, step, rule, repeats)
    assert design.indices.tolist() == indices
    assert torch.equal(design.points, points[given:][indices])
    torch.testing.assert_close(design.weights, weights, rtol=0, atol=1e-9)
    torch.testing.assert_close(design.trace, trace, rtol=0, atol=1e-11)


def test_a_case_worked_by_hand():
    # P(x) = -(x^2 + (1 - x)^2) / 2 and E = -1/3: the middle, then the farther end, then the other.
    design = herding(DistanceKernel(), LINE, 3, candidates=[[0.1], [0.5], [0.8]])
    assert design.indices.tolist() == [1, 0, 2]
    assert design.trace[:2].tolist() == pytest.approx([1 / 6, -0.2 + 0.66 - 1 / 3], abs=1e-12)


def test_the_papers_example_falls_in_the_range_of_other_scramblings():
    kernel = ProductMaternKernel(nu=1.5, lengthscale=0.1)
    center, scores = SQUARE.mean(0, keepdim=True), []
    for seed in range(7):
        design = herding(kernel, SQUARE, 99, X_baseline=center, seed=seed)
        X = torch.cat([center, design.points])
        scores.append([covering_radius(X, SQUARE), packing_radius(X), design.trace[-1]])
    covering, packing, mmd = torch.tensor(scores).median(0).values.tolist()
    assert 0.091 <= covering <= 0.124
    assert 0.016 <= packing <= 0.027
    assert mmd == pytest.approx(8.4e-4, rel=0.1)


@pytest.mark.parametrize("step", ["uniform", "frank-wolfe", "optimal"])
@pytest.mark.parametrize("candidates", [grid(3, 0, 0.2), random_points(25, 1), grid(6)])
def test_convergence_bounds_hold_wherever_the_best_signed_weights_lie(step, candidates):
    kernel = ProductMaternKernel(nu=1.5, lengthscale=1.0)
    problem = Problem(kernel, LINE, candidates)
    design = herding(kernel, LINE, 1000, candidates=candidates, step=step, repeats=True)
    excess, n = design.trace - problem.least_on_simplex(), torch.arange(1, 1001)
    diameter = 2 - 2 * problem.K.min()
    if step == "uniform":
        bound = (excess[0] + diameter * n.log()) / n
    else:
        bound = 4 * max(excess[0], diameter) / (n + 3)
    assert (excess <= bound + 1e-12).all()
    assert excess.min() > -1e-9


def test_faster_rates_hold_when_the_best_weights_are_interior():
    candidates, kernel = grid(4), ProductMaternKernel(nu=0.5, lengthscale=0.3)
    problem = Problem(kernel, LINE, candidates)
    best, least = problem.best_signed()
    radius = torch.linalg.eigvalsh(problem.K)[-1] * (1 - 1 / 4)  # Both are squares.
    margin = best.min() ** 2 / problem.K.inverse().diagonal().max()
    assert best.min() > 0
    n, options = torch.arange(1, 1001), {"candidates": candidates, "repeats": True}
    excess = herding(kernel, LINE, 1000, **options).trace - least
    assert (excess <= 4 * radius * (1 + radius / margin) / n**2).all()
    excess = herding(kernel, LINE, 1000, step="optimal", **options).trace - least
    assert (excess <= excess[0] * torch.exp(-margin * (n - 1) / (4 * radius)) + 1e-14).all()


def test_the_optimal_step_is_clipped_to_one():
    # Far from the measure, the line search would put a negative weight on the baseline.
    kernel, points = ProductMaternKernel(lengthscale=1.0), grid(2, 0.0, 0.1)
    problem = Problem(kernel, LINE, points)
    assert minimize_scalar(lambda a: float(problem.mmd(points.new_tensor([1 - a, a])))).x > 1
    design = herding(kernel, LINE, 1, candidates=points[1:], X_baseline=points[:1], step="optimal")
    assert design.weights.tolist() == [1.0]
    assert design.trace.item() == pytest.approx(float(problem.mmd(points.new_tensor([0, 1]))))


@pytest.mark.parametrize(
    "kernel", [LogarithmicKernel(product=True), LogarithmicKernel(), RieszKernel(0.5)]
)
def test_singular_kernels_follow_the_same_rule(kernel):
    candidates = random_points(80)
    design = herding(kernel, SQUARE, 10, candidates=candidates, repeats=True)
    problem = Problem(kernel, SQUARE, candidates)
    for k in range(1, 10):
        scores = problem.K[:, design.indices[:k]].mean(1) - problem.P
        assert design.indices[k] == scores.argmin()
    problem.K.fill_diagonal_(0)
    weights = torch.zeros_like(problem.P).index_fill(0, design.indices, 0.1)
    assert design.trace[-1] == pytest.approx(float(problem.mmd(weights)), abs=1e-11)


@pytest.mark.parametrize("width", [1.0, 3.0])
def test_a_singular_product_never_repeats_a_coordinate(width):
    levels = torch.cartesian_prod(*[grid(7, 0, width)[:, 0]] * 2)
    kernel = LogarithmicKernel(product=True)
    design = herding(kernel, width * SQUARE, 7, candidates=levels)
    assert [len(column.unique()) for column in design.points.T] == [7, 7]
    assert design.trace.isfinite().all()
    with pytest.raises(ValueError, match="ran out of candidates after 7 of 8"):
        herding(kernel, width * SQUARE, 8, candidates=levels)


@pytest.mark.parametrize("options", [{"step": "optimal"}, {"rule": "mmd"}])
def test_options_that_need_the_diagonal_refuse_singular_kernels(options):
    with pytest.raises(UnsupportedError, match="Riesz"):
        herding(RieszKernel(0.5), SQUARE, 3, **options)


def test_copies_and_baseline_points_are_never_chosen():
    pool = [[0.9], [0.1], [0.5], [0.5], [0.1], [0.3], [0.9], [-0.0], [0.0]]
    design = herding(MATERN, LINE, 4, candidates=pool, X_baseline=[[0.9], [1.2]])
    assert sorted(design.points.flatten().tolist()) == [0.0, 0.1, 0.3, 0.5]
    with pytest.raises(ValueError, match="ran out of candidates after 4 of 5"):
        herding(MATERN, LINE, 5, candidates=pool, X_baseline=[[0.9]])


def test_a_distant_baseline_point_costs_no_accuracy():
    near, far = (
        herding(MATERN, SQUARE, 15, candidates=random_points(200), X_baseline=[[x, 0.0]])
        for x in (100.0, 1e15)
    )
    assert torch.equal(near.indices, far.indices)
    torch.testing.assert_close(near.trace, far.trace, rtol=0, atol=1e-13)


def test_overflow_is_named():
    with pytest.raises(NanError, match="overflow"):
        herding(DistanceKernel(1.5), LINE, 3, candidates=[[0.0], [1e308], [-1e308], [0.5]])


def test_repeats_reproduce_the_weights_of_a_discrete_measure():
    measure = DiscreteMeasure(grid(3), [0.5, 0.2, 0.3])
    design = herding(MATERN, measure, 100, repeats=True)
    assert design.indices.bincount().tolist() == [50, 20, 30]
    assert design.trace[-1] < 1e-14


@pytest.mark.parametrize("name", KERNELS)
def test_a_pool_as_the_measure_equals_brute_force(name):
    points, weights = random_points(43), random_points(40, 1, seed=1)[:, 0]
    measure = DiscreteMeasure(points[3:], weights / weights.sum())
    design = herding(KERNELS[name], measure, 8, X_baseline=points[:3])
    problem = Problem(KERNELS[name], measure, points)
    indices, _, trace = brute_force(problem, 8, 3, "uniform", "direction", False)
    assert design.indices.tolist() == indices
    torch.testing.assert_close(design.trace, trace, rtol=0, atol=1e-11)


def test_a_baseline_continues_the_design():
    candidates = random_points(300)
    whole = herding(MATERN, SQUARE, 20, candidates=candidates)
    rest = herding(MATERN, SQUARE, 7, candidates=candidates, X_baseline=whole.points[:13])
    assert torch.equal(rest.indices, whole.indices[13:])
    torch.testing.assert_close(rest.trace, whole.trace[13:])


@pytest.mark.parametrize("step", ["uniform", "optimal"])
@pytest.mark.parametrize("rule", ["direction", "mmd"])
def test_polish_improves_on_coarse_candidates(step, rule):
    options = {"candidates": random_points(12), "step": step, "rule": rule}
    design = herding(MATERN, SQUARE, 8, polish=True, **options)
    assert design.indices is None
    assert ((design.points >= 0) & (design.points <= 1)).all()
    assert design.trace[-1] < herding(MATERN, SQUARE, 8, **options).trace[-1]
    direct = squared_mmd(design.points, MATERN, SQUARE, weights=design.weights)
    assert design.trace[-1] == pytest.approx(direct.item(), abs=1e-12)


@pytest.mark.parametrize("kernel", [MATERN, LogarithmicKernel(product=True)])
def test_polish_ends_at_a_stationary_point(kernel):
    measure = GaussianMeasure([0.0, 0.0], [0.1, 0.1]) if kernel is MATERN else SQUARE
    X = herding(kernel, measure, 4, polish=True, seed=0).points
    last = X[-1:].clone().requires_grad_()
    score = kernel(last, X[:-1]).to_dense().mean() - potential(last, kernel, measure).sum()
    assert torch.autograd.grad(score, last)[0].abs().max() < 1e-3


def test_polish_does_not_pile_points_on_a_bound():
    kernel = ProductMaternKernel(nu=2.5, lengthscale=5.0)
    X = herding(kernel, LINE, 9, candidates=grid(11), polish=True).points
    assert len(X.unique()) == 9


def test_polish_refuses_a_support_that_it_would_leave():
    with pytest.raises(UnsupportedError, match="polish"):
        herding(MATERN, DiscreteMeasure(random_points(9)), 2, polish=True)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.NumericsWarning")
def test_default_candidates_lie_in_a_constrained_space():
    below = (torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -1.0)
    X = herding(MATERN, DesignSpace(SQUARE, inequality_constraints=[below]), 30, seed=0).points
    assert X.sum(1).max() <= 1
    torch.testing.assert_close(X.mean(0), X.new_full((2,), 1 / 3), rtol=0, atol=0.03)


@pytest.mark.parametrize(("width", "origin"), [(1e-15, 0.0), (1e15, 0.0), (1.0, 2.0**20)])
def test_units_do_not_matter(width, origin):
    candidates = (random_points(200) * 2**20).round() / 2**20
    kernel = ProductMaternKernel(lengthscale=0.25 * width)
    measure = UniformMeasure(origin + width * SQUARE)
    moved = herding(kernel, measure, 15, candidates=origin + width * candidates)
    assert torch.equal(moved.indices, herding(MATERN, SQUARE, 15, candidates=candidates).indices)
