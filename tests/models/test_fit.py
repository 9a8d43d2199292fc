"""What fit_surrogate takes, refuses and says."""

import math
import re
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, InputDataWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

from botorch_spacefill import DesignSpace, UniformMeasure, draw_design, fit_surrogate, integrate
from tests.models.cases import LAB, SQUARE, fitted, joint, noise, square, waves, yields

pytestmark = pytest.mark.filterwarnings("error")
X, TEST = square(16), square(200, seed=9)
Y = waves(X)[:, :1]


def error(model, points, truth):
    return float((model.posterior(points).mean[:, 0] - truth).square().mean().sqrt())


def stock(X, Y, **options):
    model = SingleTaskGP(X, Y, **options)
    with warnings.catch_warnings(action="ignore"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.requires_grad_(False)


def test_the_posterior_has_the_moments_of_the_mixture_of_dense_krigings():
    model, points = fitted(), square(5, seed=3)
    (average,), Z = model._averages, model._fitted.coordinates(points)
    sample, means, covariances = average.sample, [], []
    for part in average.parts:
        gram, one = part.member.form.gram, torch.ones(12, 1).double()
        matrix = gram(sample.Z, sample.Z) + part.member.noise.each * torch.eye(12).double()
        system = torch.cat([torch.cat([matrix, one], 1), torch.cat([one.T, 0 * one[:1]], 1)])
        right = torch.cat([gram(sample.Z, Z), torch.ones(1, 5)])
        weights = torch.linalg.solve(system, right)
        means.append(sample.shift + sample.unit * sample.y @ weights[:-1])
        covariances.append(sample.unit**2 * part.scale * (gram(Z, Z) - weights.T @ right))
    w, means = average.weights, torch.stack(means)
    expected = (w[:, None, None] * torch.stack(covariances)).sum(0)
    expected += means.T.cov(correction=0, aweights=w)
    assert len(w) > 3 and w.sum().item() == pytest.approx(1)
    assert_close(joint(model, points), (w @ means, expected), rtol=1e-7, atol=1e-8)
    assert_close(model.posterior(points).variance[:, 0], expected.diagonal(), rtol=1e-7, atol=0)


def test_it_beats_the_default_gp_on_an_additive_function_and_covers():
    cube = UniformMeasure([[0] * 6, [1] * 6])

    def f(X):
        return (3 * X[:, 0]).sin() + X[:, 1].exp() + (X[:, 2] - 0.4).abs() + X[:, 3] * X[:, 4]

    seen, unseen = cube.sample(48, seed=0), cube.sample(400, seed=1)
    model = fit_surrogate(seen, f(seen), cube)
    assert error(model, unseen, f(unseen)) < 0.7 * error(
        stock(seen, f(seen)[:, None]), unseen, f(unseen)
    )
    posterior = model.posterior(unseen, observation_noise=True)
    assert (
        (posterior.mean[:, 0] - f(unseen)).abs() < 1.96 * posterior.variance[:, 0].sqrt()
    ).double().mean() > 0.9


@pytest.mark.parametrize("unit", [1e-100, 1e-6, 1e9, 1e100])
def test_the_units_of_inputs_and_outcomes_do_not_matter(unit):
    points = square(12)
    values = fitted().train_targets
    model = fit_surrogate(300 + 50 * points, unit * values, 300 + 50 * SQUARE)
    found, expected = model.posterior(300 + 50 * TEST), fitted().posterior(TEST)
    assert_close(found.mean / unit, expected.mean, rtol=1e-6, atol=0)
    assert_close(found.variance / unit**2, expected.variance, rtol=1e-5, atol=0)


def test_a_table_is_read_by_name_and_label_and_the_summary_names_the_outcome():
    points = LAB.sample(24, seed=0)
    table = (
        LAB.to_table(points).assign(note="ok", **{"yield": yields(points).numpy()}).iloc[:, ::-1]
    )
    model, unseen = fit_surrogate(table, table[["yield"]], LAB), LAB.sample(50, seed=1)
    plain = fit_surrogate(points, yields(points), LAB)
    assert_close(model.posterior(LAB.to_table(unseen)).mean, plain.posterior(unseen).mean)
    assert error(model, unseen, yields(unseen)) < 0.02 * yields(unseen).std()
    assert f"yield: leave-one-out Q² = {model.q_squared.item():.3f}" in str(model)
    assert re.search(r"\d+% (ANOVA|RBF)", str(model))
    with pytest.raises(InputDataError, match="different orders"):
        fit_surrogate(table, table["yield"].sort_values(), LAB)


def test_the_codes_of_categories_have_no_order():
    points, unseen = LAB.sample(20, seed=0), LAB.sample(9, seed=1)

    def swapped(X):
        return torch.cat([(X[:, :1] + 1) % 3, X[:, 1:]], 1)

    values = yields(points) + noise(20)
    first = fit_surrogate(points, values, LAB).posterior(unseen)
    second = fit_surrogate(swapped(points), values, LAB).posterior(swapped(unseen))
    assert_close((first.mean, first.variance), (second.mean, second.variance))


def test_an_optional_dose_on_a_log_scale_may_be_absent():
    space = DesignSpace({"a": (0.01, 10), "b": (0, 1)}, log_dims=["a"], optional_dims=["a"])

    def f(X):
        return X[:, 0] / (0.3 + X[:, 0]) + X[:, 1]

    seen, unseen = draw_design(space, 24, seed=0), space.sample(100, seed=1)
    assert (seen[:, 0] == 0).any()
    assert error(fit_surrogate(seen, f(seen), space), unseen, f(unseen)) < 0.01


def test_a_log_normal_input_may_still_have_a_zero_in_the_data():
    points = torch.linspace(0, 3, 9).double()[:, None]
    model = fit_surrogate(points, points**2, stats.lognorm(0.3))
    assert model.posterior([[0.0], [1.0]]).mean[:, 0].tolist() == pytest.approx([0, 1], abs=0.02)


def test_known_noise_is_used_as_well_as_a_stock_gp_uses_it():
    ours, theirs, blind = [], [], []
    for seed in range(6):
        points = square(40, seed)
        deviations = torch.tensor([0.02, 1.0]).double().repeat(20)[:, None]
        truth = (3 * TEST[:, 0]).sin() + TEST[:, 1] ** 2
        values = (
            (3 * points[:, :1]).sin() + points[:, 1:] ** 2 + deviations * noise(40, 1, seed=seed)
        )
        model = fit_surrogate(points, values, SQUARE, Yvar=deviations**2)
        ours.append(error(model, TEST, truth))
        theirs.append(error(stock(points, values, train_Yvar=deviations**2), TEST, truth))
        blind.append(error(fit_surrogate(points, values, SQUARE), TEST, truth))
    assert sum(ours) < 1.1 * sum(theirs) and sum(ours) < 0.3 * sum(blind)
    added = model.posterior(TEST, observation_noise=True).variance - model.posterior(TEST).variance
    assert_close(added, deviations.square().mean().expand_as(added))


def test_replicates_give_the_noise_and_are_left_out_together():
    points = square(10).repeat(6, 1)
    values = noise(10).repeat(6) + 0.1 * noise(60, seed=1)
    model = fit_surrogate(points, values, SQUARE)
    assert model.likelihood.noise.sqrt().mean().item() == pytest.approx(0.1, rel=0.3)
    assert model.q_squared < 0.5  # One row at a time, it would be 0.99.


def test_q_squared_is_that_of_predictions_from_the_other_points():
    model, errors = fitted(), []
    (points,), values = model.train_inputs, model.train_targets
    for row in range(12):
        kept = torch.arange(12) != row
        rest = fit_surrogate(points[kept], values[kept], SQUARE)
        rest.load_state_dict(model.state_dict())
        errors.append(rest.posterior(points[[row]]).mean.item() - values[row].item())
    # The noise is a share of the signal among the points, which moves a little with each.
    freedom = model._averages[0].freedom
    left = np.mean(np.square(errors)) / values.var(correction=0).item()
    assert 1 - model.q_squared.item() == pytest.approx(left * (11 + freedom) / (11 - freedom), 0.05)


def test_q_squared_does_not_mistake_noise_for_signal():
    cube = UniformMeasure([[0] * 8, [1] * 8])
    fits = [fit_surrogate(cube.sample(24, seed=s), noise(24, seed=s), cube) for s in range(8)]
    assert torch.cat([model.q_squared for model in fits]).mean() < 0.2


def test_exact_values_are_interpolated_and_copies_change_nothing():
    model = fit_surrogate(X, Y, SQUARE, noisy=False)
    assert error(model, X, Y[:, 0]) < 1e-3 * Y.std()
    for twin in (
        fit_surrogate(torch.cat([X[:5], X]), torch.cat([Y[:5], Y]), SQUARE, noisy=False),
        fit_surrogate(X, Y, SQUARE, Yvar=0.0),
    ):
        assert_close(joint(twin, TEST[:5]), joint(model, TEST[:5]))
    with pytest.warns(InputDataWarning, match="Repeated points have different values"):
        model = fit_surrogate(X.repeat(2, 1), torch.cat([Y, Y + 1]), SQUARE, noisy=False)
    assert "(fitted)" in str(model)


def test_a_missing_outcome_costs_only_its_own_output():
    values = waves(X)
    values[3], values[5, 1] = math.nan, math.nan
    with pytest.warns(InputDataWarning, match=r"2 row\(s\).*3, 5.*other outcomes are used"):
        model = fit_surrogate(X, pd.DataFrame(values.numpy(), columns=["a", "b"]), SQUARE)
    for j, seen in enumerate(~values.isnan().T):
        alone = fit_surrogate(X[seen], values[seen, j], SQUARE).posterior(TEST)
        assert_close(model.posterior(TEST).mean[:, [j]], alone.mean)


def test_equal_values_warn_and_stay_uncertain():
    with pytest.warns(InputDataWarning, match="are equal"):
        model = fit_surrogate(X, torch.zeros(16), SQUARE)
    posterior = model.posterior(TEST)
    assert not posterior.mean.any() and posterior.variance.min() > 1e-3 and model.q_squared == 0


def test_the_outputs_of_a_curve_share_their_gps_and_stay_accurate():
    times = torch.linspace(0.1, 3, 40).double()

    def curve(X):
        return 20 * X[:, :1] + (95 - 20 * X[:, :1]) * (-(0.5 + X[:, 1:]) * times).exp()

    model = fit_surrogate(X, curve(X), SQUARE, noisy=False)
    assert len({average.parts[0].member for average in model._averages}) <= 10
    posterior = model.posterior(TEST)
    errors = (posterior.mean - curve(TEST)).abs()
    assert (errors.mean(0) < 0.01 * curve(TEST).std(0)).all()
    assert (errors < 2 * posterior.variance.sqrt()).double().mean() > 0.9


def test_a_warm_start_is_as_good_as_a_fresh_fit():
    points = square(33)
    values, truth = waves(points)[:, 0] + 0.1 * noise(33), waves(TEST)[:, 0]
    model = fit_surrogate(points[:28], values[:28], SQUARE)
    for n in range(29, 34):
        model = fit_surrogate(points[:n], values[:n], SQUARE, start=model)
    assert model._fitted.searched == 28
    assert error(model, TEST, truth) < 1.1 * error(
        fit_surrogate(points, values, SQUARE), TEST, truth
    )


def test_more_rows_than_choose_the_parameters_all_count(monkeypatch):
    monkeypatch.setattr("botorch_spacefill.models._fitting.weighing.MAX_FITTED", 30)
    points = UniformMeasure([[0] * 6, [1] * 6]).sample(80, seed=0)
    values = points[:, 0].exp() + points[:, 1]
    model = fit_surrogate(points, values, [[0] * 6, [1] * 6], noisy=False)
    assert error(model, points, values) < 1e-4
    assert integrate(model, [[0] * 6, [1] * 6]).mean.item() == pytest.approx(math.e - 0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "options", "kind", "message"),
    [
        ((X, Y[:5], SQUARE), {}, BotorchTensorDimensionError, "each of the 16"),
        ((X, Y[None], SQUARE), {}, BotorchTensorDimensionError, "each of the 16"),
        ((X[:, :1], Y, SQUARE), {}, BotorchTensorDimensionError, "dimension"),
        ((X[:0], Y[:0], SQUARE), {}, Exception, "at least"),
        ((X * math.nan, Y, SQUARE), {}, InputDataError, "NaN"),
        ((X, Y / 0, SQUARE), {}, InputDataError, "infinite in row"),
        ((X, Y * math.nan, SQUARE), {}, InputDataError, "nothing to fit"),
        ((X, ["a"] * 16, SQUARE), {}, InputDataError, "real numbers"),
        ((X, 1e200 * Y, SQUARE), {}, InputDataError, "Rescale"),
        ((X, Y, SQUARE), {"Yvar": -Y}, InputDataError, "negative"),
        ((X, Y, SQUARE), {"Yvar": Y * math.inf}, InputDataError, "infinite"),
        ((X, Y, SQUARE), {"Yvar": Y[:3]}, BotorchTensorDimensionError, "shape of Y"),
        ((X, Y, SQUARE), {"noisy": "no"}, ValueError, "noisy"),
        ((X, Y, SQUARE), {"start": {}}, TypeError, "from fit_surrogate"),
        (([[0, 40, 0.0]], [1], LAB), {}, InputDataError, "positive.*loading"),
        ((torch.zeros(4001, 2), torch.zeros(4001), SQUARE), {}, ValueError, "limit of 4,000"),
        ((X, torch.zeros(16, 257), SQUARE), {}, ValueError, "limit of 256"),
        ((X, Y, [[0] * 101, [1] * 101]), {}, ValueError, "limit of 100"),
    ],
)
def test_bad_input_is_refused(arguments, options, kind, message):
    with pytest.raises(kind, match=message):
        fit_surrogate(*arguments, **options)


def test_points_in_other_units_than_the_measure_warn():
    with pytest.warns(InputDataWarning, match="far outside"):
        fit_surrogate(X, Y, 300 + 50 * SQUARE)


def test_it_leaves_its_arguments_and_the_generator_alone():
    points, values, state = X.clone().requires_grad_(), Y.clone(), torch.get_rng_state()
    with torch.inference_mode():
        model = fit_surrogate(points, values, SQUARE)
        before = model.posterior(TEST).mean
    assert torch.equal(state, torch.get_rng_state()) and torch.equal(values, Y)
    points.data.zero_(), values.zero_()
    mean = model.posterior(at := TEST.clone().requires_grad_()).mean
    assert_close(mean, before)
    assert torch.autograd.grad(mean.sum(), at)[0].abs().min() > 0


@given(
    st.lists(
        st.tuples(*[st.integers(0, 2)] * 3, st.sampled_from([0, 1, 1 + 1e-12, -1e6])),
        min_size=1,
        max_size=8,
    ),
    st.sampled_from([None, 0.0, 1e-20, 1.0, 1e12]),
    st.booleans(),
    st.sampled_from([[], [0], [0, 1, 2]]),
)
def test_any_small_table_gives_a_finite_model(rows, Yvar, noisy, categories):
    table = torch.tensor(rows, dtype=torch.float64)
    space = DesignSpace([[0] * 3, [2] * 3], cat_dims=dict.fromkeys(categories, (0, 1, 2)))
    with warnings.catch_warnings(action="ignore", category=InputDataWarning):
        model = fit_surrogate(table[:, :3], table[:, 3], space, Yvar=Yvar, noisy=noisy)
    posterior = model.posterior(torch.cat([space.sample(4, seed=0), table[:, :3]]))
    assert (posterior.variance > 0).all() and posterior.rsample().isfinite().all()
    assert model.q_squared <= 1 and "nan" not in str(model)
