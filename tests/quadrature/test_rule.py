import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from botorch_spacefill import (
    DiscreteMeasure,
    DistanceKernel,
    ProductMaternKernel,
    ReducedKernel,
    RieszKernel,
    SquaredExponentialKernel,
    blue_rule,
    energy,
    imspe,
    potential,
    quadrature_rule,
    squared_mmd,
)
from tests.quadrature.dense import SQUARE, bordered, gram, linear, points, scaled

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
close = torch.testing.assert_close
TIGHT = {"rtol": 1e-9, "atol": 1e-12}
TRENDS = {None: 0, "constant": 1, "linear": 3}
MEANS = torch.tensor([[1.0], [0.5], [0.5]], dtype=torch.float64)


def matern(lengthscale=0.4, **options):
    return ProductMaternKernel(lengthscale=lengthscale, **options).requires_grad_(False)


def test_the_two_formulas_for_the_variance_agree():
    X, kernel, ones = points(12, 2), matern(), torch.ones(12).double()
    inverse, P = gram(kernel, X).inverse(), potential(X, kernel, SQUARE)
    excess = (1 - P @ inverse @ ones) ** 2 / inverse.sum()
    reduced = gram(ReducedKernel(kernel, SQUARE), X).inverse()
    rule = quadrature_rule(X, kernel, SQUARE)
    close(rule.variance, energy(kernel, SQUARE) - P @ inverse @ P + excess, **TIGHT)
    close(rule.variance, 1 / reduced.sum(), **TIGHT)
    close(rule.weights, reduced.sum(0) / reduced.sum(), **TIGHT)
    close(rule.variance, squared_mmd(X, kernel, SQUARE, weights=rule.weights), **TIGHT)


@pytest.mark.parametrize("trend", TRENDS)
@pytest.mark.parametrize("noise", [0.0, 0.1, torch.logspace(-8, 12, 11, dtype=torch.float64)])
def test_weights_solve_the_lagrange_equations(trend, noise):
    X, kernel, p = points(11, 2), matern(), TRENDS[trend]
    K, P = gram(kernel, X) + torch.eye(11).double() * noise, potential(X, kernel, SQUARE)
    weights = bordered(K, linear(X)[:, :p], P[:, None], MEANS[:p])[:, 0]
    rule = quadrature_rule(X, kernel, SQUARE, trend=trend, noise=noise)
    close(rule.weights, weights, **TIGHT)
    close(rule.variance, weights @ (K @ weights - 2 * P) + energy(kernel, SQUARE), **TIGHT)


def test_many_nodes_with_very_unequal_noise():
    X, noise = points(900, 1), torch.logspace(-6, 0, 900, dtype=torch.float64)
    kernel, line = SquaredExponentialKernel(lengthscale=0.2), SQUARE[:, :1]
    P = potential(X, kernel, line)
    variance = energy(kernel, line) - P @ torch.linalg.solve(gram(kernel, X) + noise.diag(), P)
    rule = quadrature_rule(X, kernel, line, trend=None, noise=noise[:, None])
    close(rule.variance, variance, rtol=1e-6, atol=0)


def test_conditionally_definite_kernel():
    X, kernel = points(9, 2), DistanceKernel()
    shifted = (gram(ReducedKernel(kernel, SQUARE), X) + 1).inverse()
    rule = quadrature_rule(X, kernel, SQUARE)
    close(rule.weights, shifted.sum(0) / shifted.sum(), **TIGHT)
    close(rule.variance, 1 / shifted.sum() - 1, **TIGHT)
    for n in (0, 1, 9):
        with (
            pytest.raises(NotPSDError, match="conditionally"),
            warnings.catch_warnings(action="ignore"),
        ):
            quadrature_rule(X[:n], kernel, SQUARE, trend=None)


@pytest.mark.parametrize("scale", [1e-100, 1e-14, 1e14, 1e100])
def test_the_scale_of_the_kernel_only_scales_the_variance(scale):
    X = points(10, 2)
    unit, rule = (quadrature_rule(X, k, SQUARE) for k in (matern(), scaled(matern(), scale)))
    close(rule.weights, unit.weights, **TIGHT)
    close(rule.variance / scale, unit.variance, **TIGHT)


@pytest.mark.parametrize(("width", "origin"), [(1e-15, 0.0), (1e15, 0.0), (1.0, 2.0**30)])
def test_a_linear_trend_in_any_units(width, origin):
    X = (points(10, 2) * 1024).round() / 1024
    unit = quadrature_rule(X, matern(), SQUARE, trend="linear")
    box = origin + width * SQUARE
    rule = quadrature_rule(origin + width * X, matern(0.4 * width), box, trend="linear")
    close(rule.weights, unit.weights, **TIGHT)
    close(rule.variance, unit.variance, **TIGHT)


def test_a_linear_trend_with_a_fixed_column():
    x = points(6, 1)
    X = torch.cat([x, torch.full_like(x, 0.1)], 1)
    rule = quadrature_rule(X, matern(), [[0, 0.1], [1, 0.1]], trend="linear")
    close(rule.weights, quadrature_rule(x, matern(), [[0], [1]], trend="linear").weights, **TIGHT)


def test_nodes_that_cannot_fit_the_trend_are_refused():
    with pytest.raises(InputDataError, match="trend exactly"):
        quadrature_rule(points(2, 2), matern(), SQUARE, trend="linear")
    with pytest.raises(InputDataError, match="around the mean"):
        quadrature_rule(points(9, 2) / 3, matern(), SQUARE, trend="linear", nonnegative=True)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_copies_share_their_weight(nonnegative):
    X = points(5, 2)
    plain = quadrature_rule(X, matern(), SQUARE, nonnegative=nonnegative)
    rows = [0, 1, 0, 2, 3, 4, 0, 4]
    rule = quadrature_rule(X[rows], matern(), SQUARE, nonnegative=nonnegative)
    close(rule.weights, (plain.weights / torch.tensor([3, 1, 1, 1, 2]))[rows], **TIGHT)
    close(rule.variance, plain.variance, **TIGHT)


def test_noisy_copies_are_new_observations():
    X = points(4, 2)
    twice = quadrature_rule(X.repeat(2, 1), matern(), SQUARE, noise=0.2)
    close(twice.variance, quadrature_rule(X, matern(), SQUARE, noise=0.1).variance, **TIGHT)


def test_a_singular_gram_matrix_warns_and_still_integrates():
    x = torch.linspace(0, 1, 80, dtype=torch.float64)
    with pytest.warns(NumericsWarning, match="jitter"):
        rule = quadrature_rule(x[:, None], SquaredExponentialKernel(lengthscale=0.5), [[0], [1]])
    assert 0 <= rule.variance < 1e-14
    assert float(x.exp() @ rule.weights.detach()) == pytest.approx(np.e - 1, abs=1e-8)


def test_a_finite_measure_on_the_nodes_is_integrated_exactly():
    X, weights = points(5, 2), torch.tensor([2.0, -1.0, 0.5, 0.25, 1.0]).double()
    rule = quadrature_rule(X, matern(), DiscreteMeasure(X, weights))
    close(rule.weights, weights, **TIGHT)
    assert 0 <= rule.variance < 1e-14


@pytest.mark.parametrize("trend", TRENDS)
def test_nonnegative_weights_beat_every_other_support(trend):
    X, kernel, p = points(8, 2, seed=3), matern(1.5, nu=2.5), TRENDS[trend]
    K, P, best = gram(kernel, X), potential(X, kernel, SQUARE)[:, None], np.inf
    for support in (list(c) for n in range(max(p, 1), 9) for c in combinations(range(8), n)):
        block = K[support][:, support]
        w = bordered(block, linear(X)[support, :p], P[support], MEANS[:p])
        if (w >= 0).all():
            best = min(best, float(w.T @ (block @ w - 2 * P[support]) + energy(kernel, SQUARE)))
    rule = quadrature_rule(X, kernel, SQUARE, trend=trend, nonnegative=True)
    assert quadrature_rule(X, kernel, SQUARE, trend=trend).weights.min() < 0 == rule.weights.min()
    assert rule.variance.item() == pytest.approx(best, rel=1e-8)
    close(linear(X)[:, :p].T @ rule.weights, MEANS[:p, 0], **TIGHT)


@pytest.mark.parametrize(
    "options", [{}, {"trend": None}, {"nonnegative": True}, {"functions": "linear"}]
)
def test_batches_of_points_kernels_and_noise_broadcast(options):
    X, noise, scales = points(3, 1, 6, 2), points(2, 6) / 50, [0.3, 2.0]
    kernel = matern(torch.tensor(scales, dtype=torch.float64)[:, None, None], batch_shape=(2,))
    rule = quadrature_rule(X, kernel, SQUARE, noise=noise, **options)
    for i, j in np.ndindex(3, 2):
        one = quadrature_rule(X[i, 0], matern(scales[j]), SQUARE, noise=noise[j], **options)
        close(rule.weights[i, j], one.weights, **TIGHT)
        close(rule.variance[i, j], one.variance, **TIGHT)


@pytest.mark.parametrize(
    "options", [{}, {"nonnegative": True}, {"trend": "linear", "functions": "linear"}]
)
def test_gradients(options):
    kernel = ProductMaternKernel(nu=2.5, lengthscale=1.5)

    def rule(X, noise, bounds, _):
        result = quadrature_rule(X, kernel, bounds, noise=noise, **options)
        return result.weights, result.variance

    inputs = [t.requires_grad_() for t in (points(8, 2, seed=3), points(8) / 999, SQUARE.clone())]
    assert torch.autograd.gradcheck(rule, (*inputs, kernel.raw_lengthscale), fast_mode=True)


def test_any_array_gives_the_same_rule_in_its_own_dtype():
    X = points(6, 2).float()
    expected = quadrature_rule(X.double(), matern(), SQUARE)
    for given_X in (X.tolist(), X.double().numpy()[::-1].copy()[::-1], pd.DataFrame(X.tolist())):
        close(quadrature_rule(given_X, matern(), SQUARE).weights, expected.weights)
    close(quadrature_rule(X, matern(), SQUARE).variance, expected.variance.float())


def test_blue_is_generalised_least_squares():
    X, kernel = points(9, 2), matern()
    inverse = (gram(kernel, X) + 0.01 * torch.eye(9).double()).inverse()
    rule = blue_rule(X, kernel, noise=0.01)
    close(rule.weights, inverse.sum(0) / inverse.sum(), **TIGHT)
    close(rule.variance, 1 / inverse.sum(), **TIGHT)
    with pytest.raises(NotPSDError):
        blue_rule(X, DistanceKernel())


def test_blue_of_the_reduced_kernel_is_the_quadrature_rule():
    X = points(9, 2)
    blue, rule = blue_rule(X, matern().reduced(SQUARE)), quadrature_rule(X, matern(), SQUARE)
    close((blue.weights, blue.variance), (rule.weights, rule.variance), **TIGHT)


def test_blue_of_the_exponential_kernel_has_atoms_at_the_ends():
    rule = blue_rule(torch.linspace(0, 1, 401).double()[:, None], matern(1 / 3, nu=0.5))
    assert rule.variance.item() == pytest.approx(2 / 5, abs=1e-5)
    assert rule.weights[[0, -1]].tolist() == pytest.approx([1 / 5, 1 / 5], abs=1e-3)


ROUTINES = {
    "quadrature_rule": lambda X, k, **options: quadrature_rule(X, k, SQUARE, **options).variance,
    "blue_rule": lambda X, k, **options: blue_rule(X, k, **options).variance,
    "imspe": lambda X, k, **options: imspe(X, k, SQUARE, **options),
}


@pytest.mark.parametrize("routine", ROUTINES.values(), ids=ROUTINES)
@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        ([[0.1, np.nan]], {}, "NaN"),
        ([[0.1, np.inf]], {}, "infinite"),
        ([0.1, 0.2], {}, "shape"),
        (torch.empty(0, 2), {}, "at least 1"),
        (torch.zeros(1, 2).expand(10**9, 2), {}, "limit"),
        (torch.zeros(1, 1, 2).expand(1000, 1000, 2), {}, "limit"),
        (points(3, 2), {"noise": -1.0}, "negative"),
        (points(3, 2), {"noise": np.nan}, "NaN"),
        (points(3, 2), {"noise": [0.1, 0.1]}, "one for each"),
        (points(2, 3, 2), {"noise": points(4, 3)}, "broadcast"),
    ],
)
def test_bad_input_is_named(routine, X, options, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        routine(X, matern(), **options)


@pytest.mark.parametrize("name", ROUTINES)
def test_singular_kernels_are_refused(name):
    with pytest.raises(UnsupportedError, match=f"{name}.*RieszKernel"):
        ROUTINES[name](points(3, 2), RieszKernel(0.5))


@pytest.mark.parametrize(
    "options", [{"trend": "cubic"}, {"functions": 3}, {"functions": "linear", "nonnegative": True}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        quadrature_rule(points(4, 2), matern(), SQUARE, **options)


@pytest.mark.parametrize("routine", ROUTINES.values(), ids=ROUTINES)
@given(
    rows=st.lists(st.integers(0, 11), min_size=1, max_size=30),
    gap=st.sampled_from([0.0, 1e-15, 1e-9, 1e-6]),
    lengthscale=st.sampled_from([1e-6, 0.1, 1.0, 1e3, 1e6]),
    noise=st.sampled_from([0.0, 1e-300, 1e-14]),
    smooth=st.booleans(),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_variances_are_never_negative(routine, rows, gap, lengthscale, noise, smooth, dtype):
    X = (points(12, 2)[rows] + gap * points(len(rows), 2, seed=1)).to(dtype)
    kernel = (SquaredExponentialKernel if smooth else ProductMaternKernel)(lengthscale=lengthscale)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        variance, first = (routine(Z, kernel, noise=noise) for Z in (X, X[:1]))
    assert variance.dtype == dtype
    assert 0 <= variance <= first * (1 + 1e-3) + 1e-9
