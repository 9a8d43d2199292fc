"""Integrands on which a GP is tempted to give a confident wrong answer."""

import itertools
import math
import warnings

import pytest
import torch
from botorch.exceptions import InputDataWarning
from torch import distributions
from torch.testing import assert_close

from botorch_spacefill import (
    GaussianMeasure,
    ProductMeasure,
    QuadratureLoop,
    UniformMeasure,
    bayes_quad,
    fit_surrogate,
    integrate,
    propagate,
)

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.BotorchWarning")


def cube(d):
    return [[0.0] * d, [1.0] * d]


def normal(d):
    return GaussianMeasure([0.0] * d, [1.0] * d)


def law(kind, *parameters):
    return kind(*torch.tensor(parameters, dtype=torch.float64))


def holds(result, exact):
    lower, upper = result.interval()
    return lower <= exact <= upper


@pytest.mark.sweep(0)
@pytest.mark.filterwarnings("ignore:A few values")
@pytest.mark.parametrize("seed", range(3))
def test_a_hinge_near_an_end_is_found(seed):
    result = bayes_quad(lambda X: X + 100 * (X - 0.96).clamp_min(0), cube(1), 40, seed=seed)
    assert holds(result, 0.58) and result.mean.item() == pytest.approx(0.58, abs=0.01)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(3))
def test_a_wave_that_stratum_centres_alias_does_not_stop_the_run(seed):
    def f(X):
        return X + (20 * math.pi * X).cos()

    result = bayes_quad(f, cube(1), 40, tolerance=1e-3, seed=seed)
    assert holds(result, 0.5) and result.mean.item() == pytest.approx(0.5, abs=0.01)


def test_a_tolerance_is_confirmed_on_fresh_points():
    # On the told points the wave is constant, so they alone make f look straight.
    def f(X):
        return X + (20 * math.pi * X).cos()

    loop, X = QuadratureLoop(cube(1), seed=0), (torch.arange(10.0).double()[:, None] + 0.5) / 10
    loop.tell(X, f(X))
    fooled = loop.result()
    assert fooled.interval()[1] - fooled.mean < 1e-3 and fooled.mean < 0
    assert loop.run(f, 60, tolerance=1e-3).mean.item() == pytest.approx(0.5, abs=0.01)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(2))
def test_a_bowl_in_ten_dimensions(seed):
    result = bayes_quad(lambda X: ((X - 0.5) ** 2).sum(1), cube(10), 40, seed=seed)
    assert holds(result, 10 / 12) and result.mean.item() == pytest.approx(10 / 12, abs=5e-5)


@pytest.mark.sweep(1)
@pytest.mark.parametrize("measure", [cube(3), normal(3)])
def test_every_input_reaches_both_ends_however_smooth_the_values(measure):
    X = bayes_quad(lambda X: X.sum(1), measure, 32, seed=0).X
    U = torch.special.ndtr(X) if isinstance(measure, GaussianMeasure) else X
    assert (U.amin(0) <= 1 / 32 + 1e-9).all() and (U.amax(0) >= 31 / 32 - 1e-9).all()


def test_asking_without_a_budget_reaches_the_ends_too():
    loop = QuadratureLoop(cube(2), num_initial=8, seed=0)
    for _ in range(8):
        loop.tell(X := loop.ask(4), X.sum(1))
    assert (loop.X.amin(0) <= 1 / 32 + 1e-9).all() and (loop.X.amax(0) >= 31 / 32 - 1e-9).all()


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("scale", "dtype"),
    [(math.exp(-400), torch.float64), (1e-300, torch.float64), (1e-25, torch.float32)],
)
def test_intervals_scale_with_the_function(scale, dtype):
    bounds, exact = torch.tensor(cube(2), dtype=dtype), math.cos(3) * (math.sin(1.5) / 1.5) ** 2

    def run(factor, **options):
        return bayes_quad(lambda X: factor * (3 * X.sum(1)).cos(), bounds, 14, seed=0, **options)

    small, plain = run(scale, num_initial=14), run(1.0, num_initial=14)
    ends = torch.stack(small.interval()).double() / scale
    assert_close(ends, torch.stack(plain.interval()).double(), rtol=1e-3, atol=0)
    assert small.variance > 0 and ends[0] < exact < ends[1]
    assert len(run(scale, num_initial=4, tolerance=1e-7 * scale).X) == 14


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(3))
def test_a_peaked_likelihood_warns_unless_its_logarithm_is_learnt(seed):
    def likelihood(X):
        return (-((X - 0.7) ** 2).sum(1) / 0.18).exp()

    with pytest.warns(InputDataWarning, match="few values.*log_evidence"):
        plain = bayes_quad(likelihood, normal(4), 64, seed=seed, log_outcome=False)
    (loop := QuadratureLoop(normal(4))).tell(plain.X, plain.Y)
    exact = (0.09 / 1.09 * math.exp(-0.49 / 1.09)) ** 2
    assert holds(result := loop.result(), exact)
    assert result.mean.item() == pytest.approx(exact, rel=0.02)


@pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")
@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("f", "d", "n", "exact"),
    [
        (lambda X: X[:, 0] ** -0.5 + X[:, 1], 2, 32, 2.5),
        (lambda X: (X.sum(1) - 1.3).relu(), 2, 32, 0.7**3 / 6),
        (lambda X: X.sum(1) + 3 * (X.sum(1) > 1.7), 3, 60, 1.5 + (1.3**3 - 3 * 0.3**3) / 2),
    ],
)
@pytest.mark.parametrize("seeds", [range(5), range(10)])
def test_the_intervals_hold_at_a_pole_a_kink_and_a_jump(f, d, n, exact, seeds):
    held = [holds(bayes_quad(f, cube(d), n, seed=seed), exact) for seed in seeds]
    assert sum(held) >= 0.9 * len(held)


def test_noise_is_noticed():
    held, ratios = 0, []
    for seed in range(20):
        X, loop = UniformMeasure(cube(2)).sample(40, seed=seed), QuadratureLoop(cube(2))
        noise = 0.3 * torch.randn(40, generator=torch.Generator().manual_seed(seed), dtype=X.dtype)
        loop.tell(X, X.prod(1) + noise)
        held += holds(result := loop.result(), 0.25)
        ratios.append(result.surrogate.likelihood.noise.mean().sqrt() / noise.std())
    assert held >= 18 and torch.stack(ratios).mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.sweep(2)
@pytest.mark.parametrize(
    "f", [lambda X: (4 * X.sum(1)).sin(), lambda X: (3 * X.prod(1)).exp(), lambda X: X.amax(1)]
)
def test_the_same_values_give_one_answer_by_every_route(f):
    result = bayes_quad(f, cube(2), 24, seed=0)
    is_noisy = "no noise" not in repr(result.surrogate)
    model = fit_surrogate(result.X, result.Y, cube(2), noisy=is_noisy)
    found, (lower, upper) = integrate(model, cube(2)), propagate(model, cube(2)).mean().interval()
    assert abs(found.mean - result.mean) < 0.01 * result.variance.sqrt()
    assert found.variance.item() == pytest.approx(result.variance.item(), rel=0.01)
    assert (upper - lower).item() == pytest.approx(
        torch.sub(*result.interval()).abs().item(), rel=0.01
    )


@pytest.mark.sweep(0, 6)
@pytest.mark.parametrize(
    ("f", "measure", "exact"),
    [
        (lambda X: X.exp(), normal(1), math.exp(0.5)),
        (lambda X: X**2, law(distributions.StudentT, 4, 0, 1), 2.0),
        (lambda X: X.atan() ** 2, law(distributions.Cauchy, 0, 1), math.pi**2 / 12),
        (lambda X: X, law(distributions.Pareto, 1, 3), 1.5),
        (lambda X: X**2.5, law(distributions.Exponential, 1), math.gamma(3.5)),
        (lambda X: (X / 2).exp(), law(distributions.Laplace, 0, 1), 4 / 3),
        (lambda X: (X.norm(dim=1) / 2**0.5).cos(), normal(3), math.exp(-0.25) / 2),
    ],
)
@pytest.mark.parametrize(("n", "seed"), [*itertools.product((32, 64), range(4))])
def test_intervals_allow_for_the_tails_beyond_the_points(f, measure, exact, n, seed):
    result = bayes_quad(f, measure, n, seed=seed)
    assert holds(result, exact) and result.mean.item() == pytest.approx(exact, rel=0.05)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(8))
def test_intervals_allow_for_growth_past_the_outermost_point(seed):
    # The points stop near 9.7, and 0.008 of the integral lies farther out.
    result = bayes_quad(lambda X: (X / 2).exp(), law(distributions.Laplace, 0, 1), 64, seed=seed)
    lower, upper = result.interval()
    assert lower < 4 / 3 < upper < lower + 0.04


def test_points_reach_far_into_the_tails_but_stop_at_four_deviations():
    X = bayes_quad(lambda X: (X.sum(1) / 2).exp(), normal(2), 48, seed=0).X
    # Forty-eight points that followed the measure would end near 2.3.
    assert (X.amax(0) > 2.8).all() and (X.amin(0) < -2.8).all()
    assert X.abs().max() <= 4 + 1e-6


def test_a_polynomial_is_integrated_exactly_under_an_exponential_law():
    result = bayes_quad(lambda X: X**3, law(distributions.Exponential, 1), 16, seed=0)
    lower, upper = result.interval()
    assert lower < 6 < upper and upper - lower < 1e-3


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(4))
def test_log_normal_laws_are_modelled_in_their_logarithms(seed):
    measure = ProductMeasure(*[law(distributions.LogNormal, 0, 0.3)] * 3)
    result = bayes_quad(lambda X: X[:, 0] / (X[:, 1] * X[:, 2]), measure, 32, seed=seed)
    assert holds(result, math.exp(0.135))
    assert result.mean.item() == pytest.approx(math.exp(0.135), abs=2e-3)
    # Log10 makes these laws normal, so nothing is approximated and nothing warns.
    assert_close(integrate(result.surrogate, measure).mean[0], result.mean, rtol=1e-7, atol=0)


def test_a_point_outside_a_log_normal_law_can_still_be_told():
    loop = QuadratureLoop(law(distributions.LogNormal, 0, 0.3), seed=0)
    loop.tell([[0.0]], [0.0])
    assert loop.run(lambda X: X, 12).mean.item() == pytest.approx(math.exp(0.045), abs=2e-3)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seeds", [range(12), range(24)])
def test_the_points_beat_one_design_under_the_same_models(seeds):
    def error(seed, **options):
        result = bayes_quad(
            lambda X: (X[:, 0] + 2 * X[:, 1]).exp(),
            cube(2),
            16,
            seed=seed,
            log_outcome=False,
            **options,
        )
        return abs(result.mean.item() - math.expm1(1) * math.expm1(2) / 2)

    # The errors span decades, so that one seed would decide a mean of their squares.
    ratios = [error(seed) / error(seed, num_initial=16) for seed in seeds]
    assert math.prod(ratios) ** (1 / len(ratios)) < 1 / 2


def test_a_whole_finite_measure_leaves_no_doubt():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = bayes_quad(lambda X: X.sum(1), [[2.0, 1.0], [2.0, 1.0]], 5, seed=0)
    assert result.mean == 3 and result.variance < 1e-28
