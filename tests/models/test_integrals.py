"""The library's integrals of a surrogate, against sums over its own posterior."""

import math
import pickle

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.exceptions.warnings import NumericsWarning
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, SingleTaskGP
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.models.cases import LAB, SQUARE, fitted, joint, noise, square, waves, yields

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.NumericsWarning")
NEW = square(3, seed=5)


def rule(edges, order):
    nodes, weights = (torch.tensor(each) / 2 for each in np.polynomial.legendre.leggauss(order))
    widths = edges.diff()[:, None]
    return (edges[:-1, None] + widths * (nodes + 0.5)).flatten(), (widths * weights).flatten()


# This rule meets the rough members' kinks, which leaves a variance good to about a thousandth.
SIDE, MASSES = rule(SQUARE[:, 0], 44)
GRID, WEIGHTS = torch.cartesian_prod(SIDE, SIDE), MASSES.outer(MASSES).flatten()


def fine_grid(model, *more):
    """A product rule whose panels end at every kink: the data, and the nodes of the centring."""
    own = model._fitted.coordinates
    nodes = own.bounds[0] + own.quantiles.T * own.bounds.diff(dim=0)
    cuts = torch.cat([SQUARE, model.train_inputs[0], nodes, *more])
    (x, a), (y, b) = (rule(column.unique(), 3) for column in cuts.T)
    return torch.cartesian_prod(x, y), a, b


@pytest.fixture(params=["fitted", "conditioned"])
def model(request):
    if request.param == "fitted":
        return fitted()
    return fitted().condition_on_observations(NEW[:2].flip(1), waves(NEW[:2])[:, :1])


def test_integrate(model):
    covariance, found = joint(model, GRID)[1], sf.integrate(model, SQUARE)
    points, a, b = fine_grid(model)
    assert found.approximate is False
    assert_close(
        found.mean[0], a.outer(b).flatten() @ model.posterior(points).mean[:, 0], rtol=1e-9, atol=0
    )
    assert_close(found.variance[0], WEIGHTS @ covariance @ WEIGHTS, rtol=3e-3, atol=0)
    signed = sf.integrate(model, sf.DiscreteMeasure(NEW, w := NEW.new_tensor([2, -1, 0.5])))
    mean, covariance = joint(model, NEW)
    assert_close((signed.mean[0], signed.variance[0]), (w @ mean, w @ covariance @ w))


def test_marginalize(model):
    points = torch.cartesian_prod(NEW[:, 0], SIDE)
    (mean, covariance), average = joint(model, points), sf.marginalize(model, [[0], [1]], [1])
    expected = mean.view(3, -1) @ MASSES, (covariance.view(3, 44, 3, 44) @ MASSES).mT @ MASSES
    assert_close(joint(average, NEW[:, :1]), expected, rtol=3e-3, atol=1e-4)
    assert_close(joint(pickle.loads(pickle.dumps(average)), NEW[:, :1]), joint(average, NEW[:, :1]))


def test_sobol_indices(model):
    points, a, b = fine_grid(model)
    values = model.posterior(points).mean.view(len(a), len(b))
    values = values - a @ values @ b
    whole = a @ values**2 @ b
    first = torch.stack([a @ (values @ b) ** 2, b @ (a @ values) ** 2]) / whole
    found = sf.sobol_indices(model, SQUARE)
    assert not found.approximate
    assert_close(found.variance[0], whole, rtol=1e-7, atol=0)
    assert_close((found.first_order[0], found.total[0]), (first, 1 - first.flip(0)))


@pytest.mark.sweep(0, 4, 7)
@pytest.mark.parametrize("kind", [sf.qIntegralVarianceReduction, sf.qPredictionVarianceReduction])
@pytest.mark.parametrize("is_listed", [False, True])
def test_variance_reduction_is_what_conditioning_gives(model, kind, is_listed):
    points, a, b = fine_grid(model, NEW, 1 - NEW)
    measure = sf.DiscreteMeasure(points[::97]) if is_listed else SQUARE

    def variance(model):
        if kind is sf.qIntegralVarianceReduction:
            return sf.integrate(model, measure).variance[0]
        if is_listed:
            return model.posterior(measure.points).variance.mean()
        return a.outer(b).flatten() @ model.posterior(points).variance[:, 0]

    function, sets = kind(model, measure, X_pending=NEW[:1]), torch.stack([NEW[1:], 1 - NEW[1:]])
    given = [model.condition_on_observations(torch.cat([NEW[:1], X]), NEW[:, :1]) for X in sets]
    expected = 1 - torch.stack([*map(variance, given)]) / variance(model)
    assert_close(function(sets), expected, rtol=1e-5, atol=0)
    assert_close(pickle.loads(pickle.dumps(function))(sets), function(sets))
    assert torch.autograd.gradcheck(function, sets[:1, :1].clone().requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("kind", [sf.qIntegralVarianceReduction, sf.qKernelHerding])
def test_our_acquisition_functions_are_optimised_for_several_outputs(kind):
    X, _ = optimize_acqf(kind(fitted(2), SQUARE), SQUARE, 2, 2, 8, options={"maxiter": 5})
    assert torch.pdist(torch.cat([X, square(12)])).min() > 0.01


def test_batches_outputs_and_lists():
    values = waves(NEW) * (1 + 0.1 * noise(4, 3, 2))
    batch = fitted(2).condition_on_observations(NEW, values)
    last = fitted(2).condition_on_observations(NEW, values[-1]).subset_output([1])
    for summary in (
        lambda model: sf.integrate(model, SQUARE).mean,
        lambda model: sf.sobol_indices(model, SQUARE).total[..., 0],
        lambda model: sf.marginalize(model, [[0], [1]], [0]).posterior(NEW[:1, :1]).mean[..., 0, :],
    ):
        assert summary(batch).shape == (4, 2)
        assert_close(summary(batch)[-1, 1:], summary(last), rtol=1e-7, atol=0)
        assert_close(summary(ModelList(last, SingleTaskGP(NEW, NEW)))[:1], summary(last))


def test_named_inputs_labels_and_log_scales():
    seen = LAB.sample(24, seed=0)
    model = sf.fit_surrogate(seen, yields(seen) + 0.1 * noise(24), LAB)
    integral = sf.integrate(model, LAB)
    assert abs(integral.mean - (10 / 3 + 15)) < 3 * integral.variance.sqrt() < 0.3
    columns = {"loading": (0.1, 10), "T": [40, 60, 80], "solvent": ["THF", "MeOH", "DMF"]}
    assert_close(
        sf.integrate(model, sf.DesignSpace(columns, log_dims=["loading"])).mean, integral.mean
    )
    at = {"loading": [2.0], "solvent": ["DMF"]}
    expected = model.posterior([[2, T, 2.0] for T in (40, 60, 80)]).mean.mean(0, True)
    for measure in (LAB, {"T": [40, 60, 80]}):
        assert_close(sf.marginalize(model, measure, ["T"]).posterior(at).mean, expected)
    with pytest.raises(InputDataError, match="continuous"):
        sf.integrate(model, [[0, 40, 0.1], [2, 80, 10]])


def test_a_sampled_integral_says_so_once():
    disc = sf.DesignSpace(SQUARE, nonlinear_inequality_constraints=[(lambda x: 1 - x @ x, True)])
    with pytest.warns(NumericsWarning) as caught:
        assert sf.integrate(fitted(), disc).approximate
    assert len(caught) == 1


def test_the_surrogate_of_a_result_has_its_mean_and_variance():
    def deflection(X):
        return X[:, 0] / X[:, 1] ** 3

    bounds = [[1, 0.5], [2, 1.5]]
    for options in ({}, {"noisy": True}, {"noisy": True, "log_outcome": False}):
        result = sf.bayes_quad(deflection, bounds, 30, q=15, seed=0, **options)
        for model in (result.surrogate, pickle.loads(pickle.dumps(result)).surrogate):
            integral = sf.integrate(model, bounds)
            assert abs(integral.mean - result.mean) < 0.01 * result.variance.sqrt()
            assert integral.variance.item() == pytest.approx(result.variance.item(), rel=0.02)
            assert abs(integral.mean - 1.5 * 16 / 9) < 3 * integral.variance.sqrt()
    # Its calibration must reach every formula.
    points = torch.cartesian_prod(1 + SIDE, 0.5 + SIDE)
    given = model.condition_on_observations(points[:1], points[:1, :1]).posterior(points)
    expected = 1 - WEIGHTS @ given.variance / (WEIGHTS @ model.posterior(points).variance)
    function = sf.qPredictionVarianceReduction(model, sf.DiscreteMeasure(points, WEIGHTS))
    assert_close(function(points[None, :1]), expected, rtol=1e-4, atol=0)


def test_the_surrogate_of_a_result_refits():
    model = sf.bayes_quad(lambda X: X[:, 0].sin() + X[:, 1] ** 2, SQUARE, 16, q=8, seed=0).surrogate
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert sf.integrate(model, SQUARE).mean.item() == pytest.approx(4 / 3 - math.cos(1), abs=1e-4)


def test_a_loop_uses_and_stores_known_noise():
    X, deviations = square(40), torch.tensor([0.02, 1.0]).double().repeat_interleave(20)
    Y, exact = (3 * X[:, 0]).sin() + X[:, 1] ** 2 + deviations * noise(40), (2 - math.cos(3)) / 3
    loop, twin = sf.QuadratureLoop(SQUARE, seed=0), sf.QuadratureLoop(SQUARE)
    loop.tell(X[:30], Y[:30], deviations[:30] ** 2)
    loop.tell(X[30:], Y[30:], Yvar=deviations[30:, None] ** 2)
    with pytest.raises(InputDataError, match="negative"):
        loop.tell(NEW, NEW[:, 0], -1.0)
    lower, upper = loop.result().interval()
    assert lower < exact < upper < lower + 0.06
    with pytest.warns(InputDataWarning, match="X_failed"):
        loop.tell(NEW[:1], [math.nan], [math.nan])
    twin.load_state_dict(loop.state_dict())
    with pytest.warns(InputDataWarning, match="failed"):
        result, again = loop.result(), twin.result()
    lower, upper = result.interval()
    assert lower < exact < upper and again.mean == result.mean
    assert_close(result.surrogate.likelihood.noise, deviations**2)
    assert_close(sf.integrate(result.surrogate, SQUARE).mean[0], result.mean)
    assert loop.ask(2).shape == (2, 2)


@pytest.mark.parametrize(("noisy", "expected"), [(False, 0.0), (True, 0.04)])
def test_values_told_without_a_variance(noisy, expected):
    loop = sf.QuadratureLoop(SQUARE, noisy=noisy, seed=0)
    loop.tell(NEW, waves(NEW))
    loop.tell(square(9), waves(square(9)), 0.04)
    assert loop.result().surrogate.likelihood.noise[:, :3].flatten().tolist() == pytest.approx(
        [expected] * 6
    )


def test_a_constant_output_of_a_curve_gets_an_interval_like_its_neighbours():
    times = torch.linspace(0, 3, 200).double()

    def cooling(X):
        return 20 * X[:, :1] + (95 - 20 * X[:, :1]) * (-(0.5 + X[:, 1:]) * times).exp()

    def curve(X):
        return torch.cat([95 + 0 * X[:, :1], cooling(X)[:, 1:]], 1)

    with pytest.warns(InputDataWarning, match="output 0 are equal"):
        result = sf.bayes_quad(curve, SQUARE, 20, q=10, seed=0)
    (lower, upper), exact = result.interval(), WEIGHTS @ curve(GRID)
    assert result.mean[0] == 95 and 0 < (upper - lower)[0] <= (upper - lower)[1:].max()
    assert ((lower <= exact) & (exact <= upper)).double().mean() > 0.95


def test_the_variance_under_a_density_survives_a_vast_prior():
    laws = [stats.lognorm(0.1, scale=7), stats.gumbel_r(4, 0.5)]
    result = sf.bayes_quad(lambda X: X[:, 0] - X[:, 1], laws, 32, seed=0)
    found = sf.integrate(result.surrogate, laws)
    assert_close(found.mean[0], result.mean, rtol=1e-8, atol=0)
    assert_close(found.variance[0], result.variance, rtol=0.05, atol=0)
