"""`fit_surrogate` at its defaults, on results that are skewed, bounded, mistyped or replicated."""

import math
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.sampling.pathwise import draw_matheron_paths
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf

CUBE, NORMAL = [[0.0] * 3, [1.0] * 3], [stats.norm()] * 4
NEW = sf.UniformMeasure(CUBE).sample(512, seed=99)
pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.InputDataWarning")


def points(n, seed=0, measure=CUBE):
    return sf.draw_design(measure, n, seed=seed, effort=0.05)


def noise(n, seed=0):
    return torch.as_tensor(np.random.default_rng(seed).normal(size=n))


def smooth(X):
    return 20 + 10 * (3 * X[:, 0]).sin() + 8 * X[:, 1] * X[:, 2] - 6 * X[:, 1] ** 2


def rmse(model, f=smooth, output=0):
    return (model.posterior(NEW).mean[:, output] - f(NEW)).square().mean().sqrt().item()


def holds(estimate, truth):
    lower, upper = estimate.interval()
    return bool(lower <= truth <= upper)


def warned_fit(*arguments, match="hard to believe", **options):
    with pytest.warns(InputDataWarning, match=match):
        return sf.fit_surrogate(*arguments, **options)


@pytest.mark.sweep(seed=0)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("shift", "sign"), [(0, 1), (0, -1), (2, 1)])
def test_the_intervals_of_a_log_normal_output_hold(shift, sign, seed):
    X, slopes = points(60, seed, NORMAL), torch.tensor([0.8, 0.6, 0.4, 0.3], dtype=torch.float64)
    model, law = (
        sf.fit_surrogate(X, shift + sign * (X @ slopes).exp(), NORMAL),
        slopes.norm().item(),
    )
    output, law = sf.propagate(model, NORMAL), stats.lognorm(law)
    assert holds(output.mean(), shift + sign * law.mean()) and holds(output.std(), law.std())
    for p in (0.01, 0.99):
        assert holds(output.quantile(p), shift + sign * law.ppf(p if sign > 0 else 1 - p))
    assert output.mean().value.item() == pytest.approx(shift + sign * 1.868, abs=0.005)


def test_each_output_gets_its_own_scale_unless_one_is_named():
    X = points(30)
    Y = {"yield": smooth(X) - 20, "impurity": (8 * X[:, 0] - 5 * X[:, 1] * X[:, 2]).exp()}
    model = sf.fit_surrogate(X, Y, CUBE)
    assert "  yield:" in repr(model) and "log of impurity" in repr(model)
    assert (model.q_squared > 0.999).all()
    assert not sf.integrate(model.subset_output([0]), CUBE).approximate
    assert "log of" not in repr(sf.fit_surrogate(X, Y, CUBE, log_outcome={"Impurity": False}))
    with pytest.raises(InputDataError, match=r"needs positive values.* of output 0"):
        sf.fit_surrogate(X, Y, CUBE, log_outcome={"yield": True})
    with pytest.raises(InputDataError, match="names 'purity', but the outputs are"):
        sf.fit_surrogate(X, Y, CUBE, log_outcome={"purity": True})


def test_a_power_law_is_fitted_in_the_logarithms_of_its_inputs():
    box = [[1.0, 0.2, 10.0], [9.0, 3.0, 40.0]]

    def law(X):
        return X[:, 0] ** 1.7 / X[:, 1] ** 0.6 * X[:, 2].sqrt()

    model = sf.fit_surrogate(X := points(20, 0, box), law(X), box)
    new = sf.UniformMeasure(box).sample(64, seed=1)
    assert_close(model.posterior(new).mean[:, 0], law(new), rtol=1e-3, atol=0)
    assert "inputs taken in logarithms" in repr(model)
    with warnings.catch_warnings(action="error"):
        assert sf.qKernelHerding(model, box)(new[:, None]).isfinite().all()
    assert model.posterior([[0.0, 1.0, 20.0]]).mean.isfinite()  # Outside the box, as ever.
    truth = (9**2.7 - 1) / 2.7 / 8 * (3**0.4 - 0.2**0.4) / 0.4 / 2.8 * (40**1.5 - 10**1.5) / 45
    found = sf.integrate(model, box)
    assert abs(found.mean - truth) < 3 * found.variance.sqrt() < 1e-3 * truth


def saturating(X):
    return 100 * (9 * (X[:, 0] + 0.7 * X[:, 1] + 0.3 * X[:, 2] - 1.1)).sigmoid()


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(6))
def test_a_yield_stays_within_its_bounds(seed):
    X = points(30, seed)
    Y = (saturating(X) + noise(30, seed)).clamp(0, 100)
    model, free = (sf.fit_surrogate(X, Y, CUBE, outcome_bounds=b) for b in ((0, 100), None))
    posterior, noisy = (model.posterior(NEW[:100], observation_noise=b) for b in (False, True))
    output, averaged = sf.propagate(model, CUBE), sf.marginalize(model, [[0.0], [1.0]], [2])
    for values in (
        posterior.mean,
        noisy.rsample(torch.Size([50])),
        posterior.quantile(torch.tensor([1e-4, 0.9999])),
        model.posterior(NEW[:9], observation_noise=torch.full((9, 1), 900.0)).rsample(),
        draw_matheron_paths(model, torch.Size([20]))(NEW),
        torch.cat([model.left_out().lower, model.left_out().upper]),
        torch.cat(output.quantile([0.001, 0.999]).interval()),
        averaged.posterior(NEW[:50, :2]).mean,
    ):
        assert values.min() >= 0 and values.max() <= 100
    for impossible in (output.probability(below=0), output.probability(above=100)):
        assert impossible.value == 0 and not torch.cat(impossible.interval()).any()
    assert rmse(model, saturating) < rmse(free, saturating)
    assert holds(sf.propagate(free, CUBE).probability(below=0), 0)


@pytest.mark.parametrize("bounds", [(1, 0), 5, (0, 1, 2), ("low", 1), (math.nan, 1), "01"])
def test_bounds_that_are_no_range_are_refused(bounds):
    with pytest.raises(InputDataError, match="outcome_bounds must be"):
        sf.fit_surrogate(NEW[:5], smooth(NEW[:5]), CUBE, outcome_bounds=bounds)


def test_bounds_in_other_units_are_refused():
    with pytest.raises(InputDataError, match="5 of the 5 values of output 0 lie outside"):
        sf.fit_surrogate(NEW[:5], smooth(NEW[:5]), CUBE, outcome_bounds=(0, 1))


@pytest.fixture(scope="module")
def clean():
    X = points(30)
    Y = smooth(X) + 0.2 * noise(30)
    return X, Y, sf.fit_surrogate(X, Y, CUBE)


@pytest.mark.parametrize("factor", [10, 0.1, -1, 0])
def test_a_typo_is_named_and_does_no_harm(clean, factor):
    X, Y, whole = clean
    Y = Y.index_put((torch.tensor(7),), factor * Y[7])
    model, without = warned_fit(X, Y, CUBE, match="row 7"), torch.arange(30) != 7
    rows = model.left_out()
    assert torch.equal(rows.distrusted[:, 0], ~without) and torch.equal(rows.measured[:, 0], Y)
    assert rows.lower[7] < smooth(X)[7] < rows.upper[7] and "in row 7" in repr(model)
    assert rmse(model) < 1.25 * rmse(whole) and not whole.left_out().distrusted.any()
    assert sf.integrate(model, CUBE).variance < 2 * sf.integrate(whole, CUBE).variance
    deleted = sf.fit_surrogate(X[without], Y[without], CUBE)
    assert_close(model.posterior(NEW).mean, deleted.posterior(NEW).mean)


@pytest.mark.sweep(1, 3, 6)
@pytest.mark.parametrize(("code", "count"), [(1e6, 1), (1e6, 3), (-999, 3), (1e6, 11)])
@pytest.mark.parametrize("noisy", [True, False])
def test_crashes_that_were_recorded_as_a_number_count_as_failed_runs(clean, code, count, noisy):
    X, crashed = clean[0], clean[0][:, 0].argsort()[-count:]
    model = warned_fit(X, smooth(X).index_fill(0, crashed, code), CUBE, noisy=noisy)
    blank = smooth(X).index_fill(0, crashed, math.nan)
    other = warned_fit(X, blank, CUBE, noisy=noisy, match="missing outcome")
    assert {*model.left_out().distrusted.nonzero()[:, 0].tolist()} == {*crashed.tolist()}
    # The two searches for the parameters may begin at different places.
    assert_close(model.posterior(NEW).mean, other.posterior(NEW).mean, atol=0.01, rtol=0)
    if abs(code) > 1e3 or count > 1:
        assert_close(*(each.success_probability(NEW) for each in (model, other)), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("code", "bounds"), [(-999, None), (-1, (0, 100))])
def test_a_region_of_customary_codes_among_percentages_has_failed(clean, code, bounds):
    X, crashed = clean[0], clean[0][:, 0].argsort()[-7:]
    Y = 95 * (-2 * X.sum(1)).exp() + 0.01
    model = warned_fit(X, Y.index_fill(0, crashed, code), CUBE, outcome_bounds=bounds)
    assert {*model.left_out().distrusted.nonzero()[:, 0].tolist()} == {*crashed.tolist()}
    assert model.success_probability(X[crashed]).max() < 0.5


def test_a_narrow_peak_is_doubted_until_a_second_run_confirms_it(clean):
    X, Y, whole = clean
    top = X[int(X[:, 0].argsort()[15])]

    def peak(X):
        return 25 * (-((X - top) / 0.05).square().sum(1) / 2).exp()

    model = warned_fit(X, Y + peak(X), CUBE)
    assert "or a narrow peak" in repr(model) and rmse(model) < 1.25 * rmse(whole)
    there, value = model.posterior(top[None]), smooth(top[None]) + 25
    assert there.quantile(torch.tensor(0.975)) > value - 0.5
    assert draw_matheron_paths(model, torch.Size([200]))(top[None]).max() > value
    far = NEW[(NEW - top).norm(dim=1) > 0.3]
    assert model.posterior(far).variance.mean() < 2 * whole.posterior(far).variance.mean()

    near = top[None] + 0.015
    value = smooth(near) + peak(near)
    for confirmed in (
        sf.fit_surrogate(torch.cat([X, near]), torch.cat([Y + peak(X), value]), CUBE),
        model.condition_on_observations(near, value),
    ):
        assert confirmed.posterior(top[None]).mean > smooth(top[None]) + 15
    refuted = warned_fit(torch.cat([X, near]), torch.cat([Y + peak(X), smooth(near)]), CUBE)
    assert refuted.posterior(top[None]).variance < 1


def test_the_integral_and_the_stored_model_keep_the_doubt_about_a_peak(clean):
    X, Y, whole = clean
    model = warned_fit(X, Y.index_add(0, torch.tensor([4]), Y.new_tensor([-14.0])), CUBE)
    nodes = sf.DiscreteMeasure(torch.cat([NEW[:60], X[4:5] + 0.01]))
    for each in (model, model.condition_on_observations(X[4:5] + 0.02, Y[4:5] - 10)):
        posterior, found = each.posterior(nodes.points), sf.integrate(each, nodes)
        assert_close(found.mean, posterior.mean.mean(0))
        assert_close(found.variance[0], posterior.covariance_matrix.mean())
        assert_close(sf.propagate(each, nodes).mean().value, found.mean)
        stored = pickle.loads(pickle.dumps(each))
        assert_close(stored.posterior(nodes.points).variance, posterior.variance)
    assert sf.integrate(model, CUBE).variance > sf.integrate(whole, CUBE).variance
    model.load_state_dict(whole.state_dict())  # That fit distrusts nothing.
    assert not model.left_out().distrusted.any()


def test_near_replicates_are_left_out_together():
    box = [[0.0] * 4, [1.0] * 4]
    X = points(12, 0, box).repeat(3, 1) + 0.001 * noise((36, 4))
    model = sf.fit_surrogate(X, (11 * X[:, 0] + 7 * X[:, 3]).sin() + (13 * X[:, 1]).sin(), box)
    rows = model.left_out()
    assert model.q_squared < 0.3 and (rows.mean - rows.measured).std() > 0.5
    with pytest.warns(InputDataWarning, match="Q² is only"):
        lower, upper = sf.sobol_indices(model, box).interval()
    assert lower.first_order[0, 1] < 0.5 < upper.first_order[0, 1]


def test_rows_that_were_pasted_twice_change_nothing(clean):
    X, Y, whole = clean
    rows = [*range(30), *range(8, 30)]
    model = sf.fit_surrogate(X[rows], Y[rows], CUBE)
    assert torch.equal(model.posterior(NEW).variance, whole.posterior(NEW).variance)
    assert torch.equal(model.left_out().mean, whole.left_out().mean[rows])


def test_equal_counts_are_not_taken_for_copies():
    X = torch.linspace(0, 1, 6, dtype=torch.float64).repeat_interleave(10)[:, None]
    Y = (torch.arange(60) % 10 > 0).double()
    assert sf.fit_surrogate(X, Y, [[0], [1]]).posterior([[0.5]]).mean.item() == pytest.approx(0.9)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(4))
def test_noise_varies_where_replicates_show_it(seed):
    def deviation(X):
        return 0.02 + 0.98 * X[:, 0] ** 2

    X = points(15, seed).repeat(6, 1)
    model = sf.fit_surrogate(X, X.sum(1) + deviation(X) * noise(90, seed), CUBE)
    assert "from replicates" in repr(model)
    posterior = pickle.loads(pickle.dumps(model)).posterior(NEW, observation_noise=True)
    errors = NEW.sum(1) + deviation(NEW) * noise(512, 9) - posterior.mean[:, 0]
    widths, high = 1.96 * posterior.variance[:, 0].sqrt(), NEW[:, 0] > 0.7
    assert (errors.abs() < widths)[high].double().mean() > 0.85
    assert widths[NEW[:, 0] < 0.2].mean() < widths[high].mean() / 4


def test_even_noise_is_seldom_taken_to_vary():
    X = points(15).repeat(4, 1)
    models = (sf.fit_surrogate(X, X.sum(1) + 0.3 * noise(60, seed), CUBE) for seed in range(12))
    assert sum("from replicates" in repr(model) for model in models) <= 1


def test_unknown_variances_are_fitted():
    X, is_known = points(60), torch.arange(60) % 2 == 0
    Y = smooth(X) + torch.where(is_known, 0.05, 1.0) * noise(60)
    Yvar = torch.where(is_known, 0.05**2, 1.0).double()
    told, model = (
        sf.fit_surrogate(X, Y, CUBE, Yvar=v) for v in (Yvar, Yvar.where(is_known, np.nan))
    )
    assert rmse(model) < 1.1 * rmse(told) < 0.5 * rmse(sf.fit_surrogate(X, Y, CUBE))
    assert_close(model.likelihood.noise, Yvar, rtol=0.5, atol=0)

    both = pd.DataFrame({"a": Y, "b": Y, "a_var": Yvar, "b_var": np.nan})
    model = sf.fit_surrogate(X, both[["a", "b"]], CUBE, Yvar=both[["a_var", "b_var"]])
    separate = [each.posterior(NEW).mean for each in (told, sf.fit_surrogate(X, Y, CUBE))]
    assert_close(model.posterior(NEW).mean, torch.cat(separate, 1))


def test_left_out_predictions_are_those_of_the_same_fit_without_the_row(clean):
    X, Y, whole = clean
    others = sf.fit_surrogate(X[1:], Y[1:], CUBE)
    others.load_state_dict(whole.state_dict())
    posterior, rows = others.posterior(X[:1], observation_noise=True), whole.left_out(0.9)
    # The noise is a share of the signal at the points, so it changes a little with them.
    assert_close(rows.mean[0], posterior.mean[0], rtol=1e-3, atol=0)
    assert_close(rows.upper[0], posterior.quantile(torch.tensor(0.95))[0], rtol=2e-3, atol=0)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 29), st.integers(-40, 40), st.sampled_from([1, -1]))
def test_the_choices_do_not_depend_on_the_units_or_the_sign(row, power, sign):
    X = NEW[:30]
    Y = (4 * X[:, 0] - 2 * X[:, 1] ** 2 + 0.02 * noise(30)).exp()
    Y[row] *= 100
    model, other = (warned_fit(X, unit * Y, CUBE) for unit in (1, sign * 2.0**power))
    assert other.left_out().distrusted[:, 0].nonzero().tolist() == [[row]]
    found = other.posterior(NEW).mean / (sign * 2.0**power)
    assert_close(found, model.posterior(NEW).mean, rtol=1e-3, atol=0)


@pytest.mark.parametrize("deviation", [0, 0.5])
def test_results_that_span_twenty_decades_are_taken_in_logarithms(deviation):
    X = points(25)
    model = sf.fit_surrogate(X, (25 * X[:, 0] + 30 * X[:, 1] + deviation * noise(25)).exp(), CUBE)
    errors = model.posterior(NEW).mean[:, 0].log() - 25 * NEW[:, 0] - 30 * NEW[:, 1]
    assert errors.abs().mean() < deviation + 0.01


@pytest.mark.sweep(0, 1)
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [None, (0, 100)])
def test_a_typo_in_a_skewed_yield_is_not_passed_off_by_a_scale(bounds, seed):
    def bump(X):
        return 90 * (-((X - 0.4) / 0.45).square().sum(1)).exp()

    X = points(24, seed)
    Y = (bump(X) + noise(24, seed)).clamp_min(0.1)
    row, clean = Y.argsort()[15], sf.fit_surrogate(X, Y, CUBE, outcome_bounds=bounds)
    model = warned_fit(X, Y.index_put((row,), 10 * Y[row]), CUBE, outcome_bounds=bounds)
    assert model.left_out().distrusted[:, 0].nonzero().tolist() == [[row]]
    assert rmse(model, bump) < 1.5 * rmse(clean, bump)
