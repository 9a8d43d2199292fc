"""A target that borrows from other sources: its predictions, its algebra and its arguments."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import PosteriorMean, qKnowledgeGradient, qLogNoisyExpectedImprovement
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.fit import fit_gpytorch_mll
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill.models._gp import Values

BOX = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
MESH = "mesh", "fine"


def points(n, seed):
    return torch.from_numpy(qmc.LatinHypercube(2, rng=seed).random(n))


NEW = points(200, 99)


def coarse(X):
    return (7 * X[:, 0]).sin() + X[:, 1] ** 2


def fine(X):
    return 1.6 * coarse(X) + 2 * X[:, 0] - 1


def unrelated(X):
    return (9 * X[:, 1] + 2 * X[:, 0]).cos()


def runs(seed=0, **sources):
    """Each source is a function and its number of rows."""
    frames = []
    for k, (label, (f, n)) in enumerate(sources.items()):
        X = points(n, 10 * seed + k) if n else NEW[:0]
        frames.append(pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "mesh": label, "y": f(X)}))
    return pd.concat(frames, ignore_index=True)


def fit(table, **options):
    return sf.fit_surrogate(table, "y", BOX, source=MESH, **options)


def alone(table):
    return sf.fit_surrogate(table[table.mesh == "fine"], "y", BOX)


def scores(model, f=fine, X=NEW):
    posterior = model.posterior(X[:, None])
    errors = posterior.mean.flatten() - f(X)
    held = errors.abs() < 1.96 * posterior.variance.flatten().sqrt()
    return float(errors.square().mean().sqrt()), float(held.double().mean())


@pytest.fixture(scope="module")
def table():
    """The sources are sparse, so that their own uncertainty matters."""
    return runs(coarse=(coarse, 13), fine=(fine, 7), other=(lambda X: 5 - 9 * X.prod(1).sqrt(), 8))


@pytest.fixture(scope="module")
def model(table):
    model = fit(table, log_outcome=False)
    assert len(model._averages[0].transfer.sources) == 2
    return model


def test_four_fine_runs_and_forty_coarse_ones():
    found = []
    for seed in range(10):  # Four runs give an interval that is often far too wide or too narrow.
        table = runs(seed, coarse=(coarse, 40), fine=(fine, 4))
        (error, held), (own, _) = scores(fit(table)), scores(alone(table))
        found.append((error / own, held))
    ratio, held = np.mean(found, 0)
    assert ratio < 0.5 and held > 0.9


def test_the_same_as_a_plain_category_has_honest_intervals():
    held = []
    for seed in range(10):
        table = runs(seed, coarse=(coarse, 40), fine=(fine, 4))
        model = sf.fit_surrogate(table, "y", {**BOX, "mesh": ["coarse", "fine"]})
        rare, usual = (torch.nn.functional.pad(NEW, (0, 1), value=code) for code in (1, 0))
        held.append(scores(model, fine, rare)[1])
        variances = [model.posterior(each[:, None]).variance.mean() for each in (usual, rare)]
        assert variances[0] < variances[1] / 9 and not model.left_out().distrusted.any()
    assert np.mean(held) > 0.9


@settings(max_examples=3)
@given(factor=st.sampled_from([100.0, -1e-6, 1e9]), offset=st.floats(-5, 5))
def test_a_source_in_other_units_helps_and_has_no_part_in_q_squared(factor, offset):
    table = runs(coarse=(lambda X: factor * (offset + coarse(X)), 50), fine=(fine, 8))
    model = fit(table)
    error, held = scores(model)
    assert error < 0.2 * scores(alone(table))[0] and held > 0.9
    rows = model.left_out()
    assert rows.is_target[:, 0].tolist() == (table.mesh == "fine").tolist()
    errors = (rows.mean - rows.measured)[rows.is_target]
    assert (
        model.q_squared <= 1 - errors.square().mean() / rows.measured[rows.is_target].var() + 1e-9
    )
    assert_close(rows.mean[:50], rows.measured[:50], rtol=0, atol=0.05 * abs(factor))


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seeds", [range(2), range(4)])
def test_a_useless_source_does_little_harm_and_the_summary_tells_which_helps(seeds):
    ratios = []
    targets = fine, lambda X: (X - 0.3).norm(dim=1), lambda X: (5 * X.prod(1)).sin()
    for seed, f in itertools.product(seeds, targets):
        table = runs(seed, other=(unrelated, 30), fine=(f, 10))
        ratios.append(scores(fit(table), f)[0] / scores(alone(table), f)[0])
    assert np.mean(ratios) < 1.1
    text = repr(fit(runs(other=(unrelated, 30), coarse=(coarse, 30), fine=(fine, 10))))
    lines = {
        label: line
        for line in text.split("\n")
        for label in ("'other'", "'coarse'")
        if label in line
    }
    assert "little or nothing" in lines["'other'"] and "times as uncertain" in lines["'coarse'"]


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("n", [0, 1, 2])
@pytest.mark.parametrize("options", [{}, {"noisy": False}, {"Yvar": 1e-4}])
@pytest.mark.sweep(0, 1, 7)
def test_with_hardly_any_target_rows_the_intervals_are_wide(n, options):
    models = [fit(runs(seed, coarse=(coarse, 25), fine=(fine, n)), **options) for seed in range(3)]
    assert np.mean([scores(each)[1] for each in models]) > 0.9
    model = models[0]
    if n < 2:
        predicted = model.posterior(NEW).mean.flatten()
        assert torch.stack([predicted, coarse(NEW)]).corrcoef()[0, 1] > 0.99
    twin = pickle.loads(pickle.dumps(model))
    assert_close(twin.posterior(NEW).variance, model.posterior(NEW).variance)
    assert repr(twin) == repr(model) and len(model.train_targets) == n
    result = sf.integrate(model, BOX)
    assert (result.mean - fine(points(4096, 1)).mean()).abs() < 2 * result.variance.sqrt()
    more = model.condition_on_observations(NEW[:12], fine(NEW[:12]))
    assert scores(more)[0] < scores(model)[0]
    fit_gpytorch_mll(ExactMarginalLogLikelihood(more.likelihood, more))
    assert scores(more)[0] < 0.1


def test_a_label_that_no_row_has_is_named():
    with pytest.warns(InputDataWarning, match="No row is of the source 'fine'.*'coarse', 'fnie'"):
        fit(runs(coarse=(coarse, 9), fnie=(fine, 4)))
    with pytest.warns(
        InputDataWarning, match="'pilot' occurs only at positions 4, 5, so it is not used"
    ):
        fit(runs(fine=(fine, 4), pilot=(coarse, 2)))


def test_a_skewed_source_lends_its_logarithm_and_its_typo_is_named():
    def rate(X):
        return (2 * fine(X)).exp()

    table = runs(coarse=(lambda X: 50 * (3 * coarse(X)).exp(), 40), fine=(rate, 7))
    table.loc[5, "y"] *= 100
    with pytest.warns(InputDataWarning, match="hard to believe.*y in (row|position) 5"):
        model = fit(table)
    assert model.left_out().distrusted.nonzero().tolist() == [[5, 0]]
    assert (model.posterior(NEW).mean.flatten() / rate(NEW)).log().abs().mean() < 0.1
    result, truth = sf.integrate(model, BOX), rate(points(2**16, 1)).mean()
    assert (result.mean - truth).abs() < (2 * result.variance.sqrt()).clamp_max(0.1 * truth)


def test_each_part_is_the_gp_of_the_stated_prior(model):
    """The oracle conditions a dense matrix, with a huge variance for the unknown constant."""
    gp = model._averages[0]
    n, Z = len(gp.sample.Z), torch.cat([gp.sample.Z, gp.sample.coordinates(NEW[:5])])
    sources = [each.gp.moments(Values(Z), joint=True) for each in gp.sample.sources]
    means, covariance = [], 0
    for part, loadings in zip(gp.parts, gp.loadings, strict=True):
        K, trend = part.member.form.gram(Z, Z), torch.zeros(len(Z), dtype=torch.float64)
        for (m, C), (slope, v, u) in zip(sources, loadings.T, strict=True):
            K, trend = K + v * m.outer(m) + u * C, trend + slope * m
        bordered = torch.nn.functional.pad(K[:n, :n], (0, 1, 0, 1), value=1.0)
        bordered.diagonal()[:n] += part.member.noise.each
        bordered[n, n] = 0
        cross = torch.nn.functional.pad(K[n:, :n], (0, 1), value=1.0)
        weights = torch.linalg.solve(bordered, cross.T).T
        means.append(trend[n:] + weights[:, :n] @ (gp.sample.y - trend[:n]))
        covariance = covariance + part.weight * part.scale * (K[n:, n:] - weights @ cross.T)
        assert not part.offset
    means = torch.stack(means)
    mean = gp.mix @ means
    covariance = covariance + (means - mean).T * gp.weights @ (means - mean)
    assert_close(gp.moments(Values(Z[n:]), joint=True), (mean, covariance), rtol=1e-4, atol=1e-7)


def gauss(order):
    nodes, masses = (torch.from_numpy(each) for each in np.polynomial.legendre.leggauss(order))
    return torch.cartesian_prod(*[(1 + nodes) / 2] * 2), masses.outer(masses).flatten() / 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("added", [0, 2])
@pytest.mark.sweep(1)
def test_integrals_indices_and_marginals_are_exact(model, added):
    model = model.condition_on_observations(NEW[:2], fine(NEW[:2])) if added else model
    X, weights = gauss(48)
    posterior, result = model.posterior(X), sf.integrate(model, BOX)
    mean, covariance = posterior.mean[:, 0], posterior.covariance_matrix
    assert not result.approximate
    assert_close(result.mean[0], mean @ weights, rtol=0, atol=1e-4)
    assert_close(result.variance[0], weights @ covariance @ weights, rtol=1e-2, atol=0)

    grid, masses = mean.view(48, 48), weights.view(48, 48).sum(0)
    effect = grid @ masses
    first = (
        (effect - effect @ masses).square() @ masses / ((mean - mean @ weights).square() @ weights)
    )
    assert_close(sf.sobol_indices(model, BOX).first_order.flatten()[0], first, rtol=0, atol=1e-3)
    marginal = sf.marginalize(model, {"b": (0.0, 1.0)}, ["b"])
    assert_close(marginal.posterior(X[::48, :1]).mean[:, 0], effect, rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_the_variance_reductions_agree_with_conditioning(table):
    noise = np.random.default_rng(0).normal(0, 0.1, len(table))  # Or the exact rule would cancel.
    model = fit(table.assign(y=table.y + noise), Yvar=0.01, log_outcome=False)
    assert model._averages[0].transfer.sources
    (X, weights), new = gauss(40), NEW[:2]
    after = model.condition_on_observations(new, fine(new))
    before, left = (
        each.posterior(X[:, None]).variance.flatten() @ weights for each in (model, after)
    )
    share = sf.qPredictionVarianceReduction(model, BOX)(new[None])
    assert_close(share[0], 1 - left / before, rtol=5e-3, atol=0)
    before, left = (sf.integrate(each, BOX).variance for each in (model, after))
    share = sf.qIntegralVarianceReduction(model, BOX)(new[None])
    assert_close(share, 1 - left / before, rtol=1e-4, atol=0)


@pytest.mark.parametrize("added", [0, 2])
@pytest.mark.sweep(1)
def test_paths_have_the_posterior_s_moments(model, added):
    model = model.condition_on_observations(NEW[:2], fine(NEW[:2])) if added else model
    X = torch.cat([NEW[:6], model.train_inputs[0][:1]])
    draws = torch.cat([draw_matheron_paths(model, torch.Size([150]))(X) for _ in range(8)])
    posterior = model.posterior(X)
    deviation = posterior.variance[:, 0].sqrt()
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.15 * deviation).all()
    assert_close(draws.std(0), deviation, rtol=0.2, atol=0)


def test_quantiles_and_acquisition_functions(model):
    values = model.posterior(points(2**14, 3)[:, None]).mean.flatten()
    assert_close(
        sf.propagate(model, BOX).quantile(0.9).value[0], values.quantile(0.9), rtol=0, atol=0.03
    )
    X = NEW[:6].view(3, 2, 2).clone().requires_grad_()
    noisy = qLogNoisyExpectedImprovement(model, model.train_inputs[0])
    for function in (noisy, qKnowledgeGradient(model, 1), sf.qKernelHerding(model, BOX)):
        (slope,) = torch.autograd.grad(function(X).sum(), X)
        step = 1e-5 * torch.ones_like(X)
        difference = (function(X + step) - function(X - step)) / 2e-5
        assert_close(slope.sum((1, 2)), difference, rtol=1e-2, atol=1e-4)


def test_only_the_target_s_runs_are_avoided():
    space = {"a": {0, 1, 2}, "b": {0, 1}}
    table = pd.DataFrame([(a, b, "coarse", a + b) for a in range(3) for b in range(2)])
    table = pd.concat(
        [table, pd.DataFrame([(0, 0, "fine", 1), (1, 0, "fine", 3), (0, 1, "fine", 3.1)])]
    )
    table.columns = "a", "b", "mesh", "y"
    model = sf.fit_surrogate(table, "y", space, source=MESH)
    assert sf.optimize_acqf_space(PosteriorMean(model), space, 1)[0].tolist() == [[2, 1]]
    left = sf.draw_design(space, 3, X_baseline=table, source=MESH, seed=0)
    assert sorted(left.tolist()) == [[1, 1], [2, 0], [2, 1]]


def test_labels_as_a_file_or_a_list_has_them(table, model, tmp_path):
    typed = table.assign(
        mesh=[" Fine" if k % 2 and own == "fine" else own for k, own in enumerate(table.mesh)]
    )
    typed.to_csv(tmp_path / "runs.csv", index=False, float_format="%.17g")
    X, codes = torch.tensor(table[["a", "b"]].values), table.mesh.factorize()[0]
    for other in (
        fit(tmp_path / "runs.csv", log_outcome=False),
        sf.fit_surrogate(
            X, table.y.values, BOX, source=(torch.tensor(codes), 1.0), log_outcome=False
        ),
    ):
        assert_close(other.posterior(NEW).mean, model.posterior(NEW).mean)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("mesh", "must be a pair"),
        (("mesh", ["fine"]), "must be a pair"),
        (("grid", "fine"), "names the column 'grid'"),
        (("a", "fine"), "is an input"),
        ((["fine"] * 3, "fine"), "each of the 28 rows"),
        ((["fine"] * 27 + ["**fine**"], "fine"), "only at position 27, and resembles 'fine'"),
        ((["fine"] * 27 + [None], "fine"), "missing"),
        ((pd.Series(["fine"] * 28, index=range(28, 0, -1)), "fine"), "index"),
    ],
)
def test_bad_sources(table, source, message):
    with pytest.raises(InputDataError, match=message):
        sf.fit_surrogate(table, "y", BOX, source=source)


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
def test_outputs_that_a_source_lacks_and_runs_that_failed():
    table = runs(coarse=(coarse, 25), fine=(fine, 7))
    table["cost"] = (table.a + table.b).where(table.mesh == "fine")
    table.loc[[3, 31], ["y", "cost"]] = np.nan
    model = sf.fit_surrogate(table, ["y", "cost"], BOX, source=MESH)
    assert scores(model.subset_output([0]))[0] < 0.2
    assert scores(model.subset_output([1]), lambda X: X.sum(1))[0] < 0.02
    assert model._failed_points.tolist() == [table.loc[31, ["a", "b"]].tolist()]
    assert model.left_out().mean[:25, 1].isnan().all() and "not used" in repr(model)


def test_copies_states_and_warm_starts(table, model):
    expected = model.posterior(NEW[:9]).covariance_matrix
    other = fit(table.assign(y=table.y**2), log_outcome=False)
    same = copy.deepcopy(model)
    for state in (other.state_dict(), model.state_dict()):
        same.load_state_dict(state)
    for each in (same, pickle.loads(pickle.dumps(model))):
        assert_close(each.posterior(NEW[:9]).covariance_matrix, expected)
    with pytest.raises(ValueError, match="same `source`"):
        alone(table).load_state_dict(model.state_dict())

    more = pd.concat([table, runs(5, fine=(fine, 1))], ignore_index=True)
    warm = fit(more, start=model, log_outcome=False)
    assert warm._averages[0].sample.sources[0].gp is model._averages[0].sample.sources[0].gp
    more.loc[0, "y"] += 0.1
    fresh = fit(more, start=model, log_outcome=False)
    assert fresh._averages[0].sample.sources[0].gp is not model._averages[0].sample.sources[0].gp
