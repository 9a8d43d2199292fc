"""bayes_quad against integrals known in closed form."""

import math

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataWarning
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    GaussianMeasure,
    MixtureMeasure,
    bayes_quad,
    integrate,
)
from botorch_spacefill.models._plain import likeliest_models

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.BotorchWarning")
UNIT, SQUARE = [[0.0], [1.0]], [[0.0, 0.0], [1.0, 1.0]]


def wave(X):
    return (3 * X.sum(-1)).cos()


def holds(result, exact, level=0.999):
    lower, upper = result.interval(level)
    return lower <= exact <= upper


def test_smooth_function_and_the_parts_of_the_result():
    sizes, exact = [], math.cos(3) * (2 * math.sin(1.5) / 3) ** 2
    result = bayes_quad(lambda X: sizes.append(len(X)) or wave(X), SQUARE, 26, q=4, seed=0)
    assert result.mean.item() == pytest.approx(exact, abs=2e-4) and holds(result, exact)
    assert sizes == [4] * 6 + [2] and torch.equal(result.Y, wave(result.X))
    assert result.history.n.tolist() == [16, 20, 24, 26]
    assert result.history.variance[-1] == result.variance < result.history.variance[0] / 10
    lower, upper = result.interval()
    assert (upper - lower).item() == pytest.approx(2 * 2.059539 * result.variance.sqrt().item())

    # The likeliest GP has a fitted nugget, so it cannot pass through the values. It misses them by
    # what a dense solve with that nugget does, which is less than the nugget's deviation.
    (model,) = likeliest_models(result.surrogate)
    (train_X,) = model.train_inputs
    noise, scale = model.likelihood.noise.detach(), model.outcome_transform.stdvs.item()
    gram = model.covar_module(train_X).to_dense().detach() + noise * torch.eye(26)
    misses = (
        scale * noise * torch.linalg.solve(gram, model.train_targets - model.mean_module(train_X))
    )
    assert_close(model.posterior(result.X).mean[:, 0], result.Y - misses, atol=1e-7, rtol=0)
    assert misses.abs().max() < min(scale * noise.sqrt(), 2e-4)
    integral = integrate(result.surrogate, SQUARE)
    assert_close(integral.mean[0], result.mean, atol=1e-8, rtol=0)
    assert integral.variance.item() == pytest.approx(result.variance.item(), rel=1e-3)


def test_intervals_are_calibrated():
    ratios = []
    for seed in range(16):
        rate, centre = np.random.default_rng(seed).uniform([2, 0], [8, 1])

        def peak(X, rate=rate, centre=centre):
            return 1 / (1 + (rate * (X[:, 0] - centre)) ** 2)

        exact = (math.atan(rate * (1 - centre)) + math.atan(rate * centre)) / rate
        result = bayes_quad(peak, UNIT, 10, q=5, seed=seed, num_initial=0 if seed % 2 else 5)
        ratios.append(abs(result.mean - exact) / (result.interval()[1] - result.mean))
    ratios = torch.stack(ratios)
    assert (ratios < 1).sum() >= 14 and ratios.median() > 0.02


def test_a_kink_gets_a_rough_kernel():
    def smoothness(result):
        return getattr(
            likeliest_models(result.surrogate)[0].covar_module.base_kernel, "nu", math.inf
        )

    result = bayes_quad(lambda X: (X[:, 0] - 0.3).abs(), UNIT, 20, q=5, seed=0)
    assert smoothness(result) <= 1.5 < smoothness(bayes_quad(wave, UNIT, 20, q=5, seed=0))
    assert result.mean.item() == pytest.approx(0.29, abs=1e-3) and holds(result, 0.29)


@pytest.mark.sweep(0, 3)
@pytest.mark.parametrize("seed", range(4))
def test_stops_at_the_tolerance(seed):
    result = bayes_quad(wave, UNIT, 100, num_initial=4, tolerance=1e-3, seed=seed)
    # It cannot stop much sooner, since it confirms the interval on fresh points.
    assert 4 < len(result.X) < 20 and result.interval()[1] - result.mean <= 1e-3
    assert result.mean.item() == pytest.approx(math.sin(3) / 3, abs=1e-3)


def test_noise_is_fitted():
    generator = torch.Generator().manual_seed(0)

    def noisy(X):
        return wave(X) + 0.1 * torch.randn(len(X), generator=generator)

    result = bayes_quad(noisy, UNIT, 60, q=20, noisy=True, seed=0)
    assert result.variance.sqrt().item() == pytest.approx(0.1 / math.sqrt(60), rel=0.35)
    assert holds(result, math.sin(3) / 3)


@pytest.mark.sweep(0, 3, 5)
@pytest.mark.parametrize(
    ("measure", "exact"),
    [
        (GaussianMeasure([1.0], [0.25]), 1.25),
        (GaussianMeasure([0.0, 1.0], [[1.0, 0.5], [0.5, 1.0]]), 4.0),
        (torch.distributions.Beta(2.0, 3.0), 0.2),
        (MixtureMeasure([UNIT, [[2.0], [3.0]]], [0.5, 0.5]), 10 / 3),
        ([[2.0, 0.0], [2.0, 1.0]], 19 / 3),
        (DiscreteMeasure(torch.arange(5000.0)[:, None] / 5000), 1 / 3 - 1e-4),
    ],
)
def test_other_measures(measure, exact):
    result = bayes_quad(lambda X: X.sum(-1) ** 2, measure, 16, q=8, seed=0)
    assert result.mean.item() == pytest.approx(exact, rel=3e-3) and holds(result, exact)


def test_constrained_space_is_never_left():
    space = DesignSpace([[0] * 3, [1] * 3], equality_constraints=[([0, 1, 2], [1, 1, 1], 1.0)])
    result = bayes_quad(lambda X: X[:, 0] * X[:, 1], space, 16, q=8, seed=0)
    assert result.X.min() >= 0 and (result.X.sum(-1) - 1).abs().max() < 1e-12
    assert result.mean.item() == pytest.approx(1 / 12, abs=5e-4) and holds(result, 1 / 12)


def test_log_scales_and_categories():
    space = DesignSpace([[1e-6, 0], [1, 2]], log_dims=[0], cat_dims={1: [0, 1, 2]})
    result = bayes_quad(
        lambda X: X[:, 0].log10() ** 2 * (1 + (X[:, 1] == 1)), space, 24, q=6, seed=0
    )
    assert set(result.X[:, 1].tolist()) == {0, 1, 2}
    assert result.mean.item() == pytest.approx(16, rel=1e-3) and holds(result, 16)
    assert_close(integrate(result.surrogate, space).mean[0], result.mean, atol=1e-5, rtol=0)


def test_a_finite_measure_ends_the_run_with_its_sum():
    measure = DiscreteMeasure([[0.0], [1.0], [1.0], [3.0], [9.0]], [0.5, 0.2, 0.1, 0.2, 0.0])
    result = bayes_quad(lambda X: X.exp(), measure, 10, q=2, seed=0)
    assert sorted(result.X[:, 0].tolist()) == [0, 1, 3]
    assert result.mean.item() == pytest.approx(0.5 + 0.3 * math.e + 0.2 * math.e**3, rel=1e-9)


@settings(max_examples=5)
@given(
    st.sampled_from([(0.0, 1e-15), (0.0, 1e15), (1e9, 1.0)]),
    st.sampled_from([(0.0, 1e-30), (0.0, 1e30), (1e6, 1.0)]),
)
def test_units_do_not_matter(box, outcomes):
    (origin, width), (shift, scale) = box, outcomes
    result = bayes_quad(
        lambda X: shift + scale * wave((X - origin) / width),
        [[origin], [origin + width]],
        10,
        q=10,
        num_initial=0,
        seed=0,
    )
    assert (result.mean.item() - shift) / scale == pytest.approx(math.sin(3) / 3, abs=1e-5)


@pytest.mark.parametrize("n", [1, 6])
def test_equal_values_do_not_claim_certainty(n):
    with pytest.warns(InputDataWarning, match="equal"):
        result = bayes_quad(lambda X: [0.1] * len(X), SQUARE, n, tolerance=10.0, seed=0)
    assert len(result.X) == n and result.mean == 0.1 and 0 < result.variance < 1
    assert integrate(result.surrogate, SQUARE).mean.item() == pytest.approx(0.1)


def test_interval_allows_for_a_region_that_every_point_missed():
    with pytest.warns(InputDataWarning, match="equal"):
        result = bayes_quad(lambda X: X[:, 0] < 0.004, UNIT, 24, q=24, seed=0)
    assert result.mean == 0 and holds(result, 0.004, level=0.95)


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_seeds_dtypes_and_global_state(context):
    bounds, state = torch.tensor(UNIT, dtype=torch.float32), torch.get_rng_state()
    with context():
        first, again, other = (bayes_quad(wave, bounds, 5, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.X, again.X) and not torch.equal(first.X, other.X)
    assert first.X.dtype == first.mean.dtype == first.interval()[0].dtype == torch.float32
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    "options",
    [
        {"n": 10**9},
        {"n": 0},
        {"q": 0},
        {"tolerance": math.nan},
        {"num_initial": 10**9},
        {"noisy": 0.1},
        {"executor": 4},
        {"f": None},
        {"measure": [[0.0], [math.inf]]},
        {"measure": [[math.nan], [1.0]]},
        {"measure": [[0] * 101, [1] * 101]},
        {"measure": DiscreteMeasure([[0.0], [1.0]], [2.0, -1.0])},
    ],
)
def test_bad_input_is_refused_before_any_evaluation(options):
    with pytest.raises((ValueError, TypeError, BotorchError)):
        bayes_quad(
            **{"f": lambda X: pytest.fail("f was called"), "measure": UNIT, "n": 5, **options}
        )
