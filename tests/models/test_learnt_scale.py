"""Every use of a surrogate, when it has chosen another scale than the plain one."""

import pickle

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

import botorch_spacefill as sf

BOX, SIDE = [[1.0, 1.0], [2.0, 3.0]], [[1.0], [3.0]]
X, NEW = sf.draw_design(BOX, 20, seed=0, effort=0.05), sf.UniformMeasure(BOX).sample(6, seed=1)
NOISE = torch.randn(20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
LATENT = 2.5 * (3 * X[:, 0]).sin() + 1.5 * X[:, 1] + 0.1 * NOISE
KINDS = {
    "log of output": (LATENT.exp(), None),
    "- output 0)": (500 - (0.5 * LATENT + 0.2 * X[:, 0] * X[:, 1]).exp().square(), None),
    "logit": (100 * (1.5 * LATENT - 2).sigmoid(), (0, 100)),
    "kept between": (LATENT.clamp_min(0.5), (0.5, None)),
}
pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.NumericsWarning")


@pytest.fixture(scope="module", params=KINDS)
def model(request):
    Y, bounds = KINDS[request.param]
    model = sf.fit_surrogate(X, Y, BOX, outcome_bounds=bounds)
    assert request.param in repr(model)
    return model


def draws(model, points, count=2**14):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)(model.posterior(points))[..., 0]


def test_the_moments_and_the_normal_distribution_are_those_of_the_draws(model):
    points = torch.cat([NEW, NEW + 0.05])
    posterior, sample = model.posterior(points), draws(model, points)
    unit = posterior.variance.sqrt().max().item()
    assert_close(posterior.mean[:, 0], sample.mean(0), atol=0.01 * unit, rtol=0)
    assert_close(model(points).covariance_matrix, sample.T.cov(), atol=0.02 * unit**2, rtol=0)
    assert_close(posterior.variance[:, 0], posterior.covariance_matrix.diagonal())
    upper = posterior.quantile(torch.tensor(0.9))[:, 0]
    assert_close(upper, sample.quantile(0.9, 0), atol=0.02 * unit, rtol=0)
    assert_close(pickle.loads(pickle.dumps(posterior)).variance, posterior.variance)
    one = model.posterior(X[LATENT.argsort()[12], None])
    values = one.quantile(torch.tensor([0.499, 0.5, 0.501], dtype=torch.float64)).flatten()
    assert one.density(values[1]).item() == pytest.approx(
        0.002 / (values[2] - values[0]).item(), rel=1e-3
    )


def test_noise_is_given_in_raw_units(model):
    extra = torch.full((6, 1), 0.3, dtype=torch.float64)
    noisy, posterior = model.posterior(NEW, observation_noise=extra), model.posterior(NEW)
    assert_close(noisy.variance, posterior.variance + extra)
    point = X[LATENT.argsort()[12], None] + 0.1
    before = model.posterior(point)
    after = model.condition_on_observations(point, before.mean, noise=before.variance)
    assert_close(after.posterior(point).variance, before.variance / 2, rtol=0.1, atol=0)


@pytest.mark.sweep(0, 2)
def test_fantasies_average_to_the_posterior(model):
    fantasies = model.fantasize(NEW[:2], SobolQMCNormalSampler(torch.Size([512]), seed=0))
    later, now = fantasies.posterior(NEW), model.posterior(NEW)
    unit = now.variance.sqrt().max().item()
    assert_close(later.mean.mean(0), now.mean, atol=0.02 * unit, rtol=0)
    total = later.variance.mean(0) + later.mean.var(0)
    assert_close(total, now.variance, atol=0.05 * unit**2, rtol=0)


def test_a_value_beyond_the_learnt_scale_can_be_added():
    model = sf.fit_surrogate(X, LATENT.exp(), BOX)
    given = model.condition_on_observations(NEW[:1], [[-30.0]], noise=[[1e-6]])
    assert given.posterior(NEW[:1]).mean.item() == pytest.approx(-30, abs=0.01)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(given.likelihood, given))
    assert given.left_out().measured[-1].item() == pytest.approx(-30)


@pytest.mark.sweep(1, 3)
def test_acquisition_functions_have_values_and_slopes(model):
    best, top = model.posterior(X).mean.max(0)
    kinds = [
        acq.LogExpectedImprovement(model, best),
        acq.analytic.LogProbabilityOfImprovement(model, best),
        acq.qLogNoisyExpectedImprovement(model, X),
        acq.qNegIntegratedPosteriorVariance(model, NEW),
        acq.qLowerBoundMaxValueEntropy(model, X),
        qJointEntropySearch(model, X[top], best[None]),
        sf.qIntegralVarianceReduction(model, BOX, X_pending=NEW[:1] + 0.1),
        sf.qPredictionVarianceReduction(model, BOX, X_pending=NEW[:1] + 0.1),
        sf.qKernelHerding(model, BOX),
        sf.qVertexDirection(model, BOX, sf.DiscreteMeasure(X)),
    ]
    for function in kinds:
        points = NEW[:, None].clone().requires_grad_()
        (slopes,) = torch.autograd.grad((values := function(points)).sum(), points)
        assert values.isfinite().all() and slopes.isfinite().all() and slopes.any(), function
    assert qPredictiveEntropySearch(model, X[top])(NEW[:, None]).isfinite().all()
    assert acq.qKnowledgeGradient(model, 4)(NEW[None, :5]).isfinite()


@pytest.mark.sweep(1, 2)
def test_the_integral_is_that_of_the_draws(model):
    nodes = sf.UniformMeasure(BOX).sample(1024, seed=2)
    averages, found = draws(model, nodes, 2048).mean(1), sf.integrate(model, BOX)
    assert found.approximate and abs(found.mean - averages.mean()) < 0.2 * averages.std()
    assert found.variance.sqrt().item() == pytest.approx(averages.std().item(), rel=0.15)
    assert_close(sf.propagate(model, BOX).mean().value, found.mean)
    listed = sf.integrate(model, sf.DiscreteMeasure(NEW))
    assert_close(listed.variance[0], model.posterior(NEW).covariance_matrix.mean())


@pytest.mark.sweep(0, 3)
def test_a_marginal_is_that_of_the_draws(model):
    nodes, settings = torch.linspace(1.005, 2.995, 200, dtype=torch.float64), NEW[:3, 0]
    averages = draws(model, torch.cartesian_prod(settings, nodes), 2048).view(-1, 3, 200).mean(2)
    marginal = pickle.loads(pickle.dumps(sf.marginalize(model, SIDE, [1])))
    posterior, unit = marginal.posterior(settings[:, None]), averages.std(0)
    assert ((posterior.mean[:, 0] - averages.mean(0)).abs() < 0.15 * unit).all()
    assert_close(posterior.variance[:, 0].sqrt(), unit, rtol=0.15, atol=0)
    points = settings[:, None, None].clone().requires_grad_()
    acq.qLogNoisyExpectedImprovement(marginal, X[:, :1])(points).sum().backward()
    assert points.grad.isfinite().all()


@pytest.mark.sweep(0)
def test_the_next_point_is_valued_by_the_variance_of_the_raw_integral(model):
    nodes = sf.DiscreteMeasure(sf.UniformMeasure(BOX).sample(64, seed=2))
    sampler, before = SobolQMCNormalSampler(torch.Size([64]), seed=0), sf.integrate(model, nodes)
    shares = sf.qIntegralVarianceReduction(model, nodes)(NEW[:, None])
    after = sf.integrate(model.fantasize(NEW[:, None], sampler), nodes).variance.mean(0)[:, 0]
    assert_close(shares, 1 - after / before.variance, atol=0.02, rtol=0.15)


def test_outputs_on_different_scales_serve_together():
    Y = torch.stack([LATENT, LATENT.exp(), -X[:, 0] + 0.1 * NOISE], 1)
    model = sf.fit_surrogate(X, Y, BOX)
    parts = [model.subset_output([j]) for j in range(3)]
    assert ["log of" in repr(part) for part in parts] == [False, True, False]
    assert_close(
        sf.integrate(model, BOX).mean, torch.cat([sf.integrate(p, BOX).mean for p in parts])
    )
    alone = [sf.marginalize(part, SIDE, [1]).posterior(NEW[:, :1]).variance for part in parts]
    assert_close(
        sf.marginalize(model, SIDE, [1]).posterior(NEW[:, :1]).variance, torch.cat(alone, 1)
    )
    weights, posterior = torch.tensor([1.0, 0.1, 2.0], dtype=torch.float64), model.posterior(NEW)
    for each in (model, ModelListGP(*parts)):
        total = each.posterior(NEW, posterior_transform=ScalarizedPosteriorTransform(weights))
        assert_close(total.variance[:, 0], posterior.variance @ weights**2)
        function = qLogNoisyExpectedHypervolumeImprovement(each, Y.amin(0), X[:6])
        assert function(NEW[:2, None]).isfinite().all()
        given = each.condition_on_observations(NEW[:1] if each is model else [NEW[:1]] * 3, Y[:1])
        assert_close(
            given.posterior(NEW).mean,
            model.condition_on_observations(NEW[:1], Y[:1]).posterior(NEW).mean,
        )
    assert draw_matheron_paths(model, torch.Size([4]))(NEW)[:, 1].min() > 0


def test_a_state_brings_its_scale_with_it():
    Y = LATENT.exp()
    plain, learnt = (sf.fit_surrogate(X, Y, BOX, log_outcome=log) for log in (False, None))
    model = sf.fit_surrogate(X, Y, BOX)
    for source in (plain, learnt):
        model.load_state_dict(source.state_dict())
        assert_close(model.posterior(NEW).mean, source.posterior(NEW).mean)
    with pytest.raises(ValueError, match="log_outcome=None"):
        plain.load_state_dict(learnt.state_dict())
    with pytest.raises(ValueError, match="does not exist for this model's value -"):
        sf.fit_surrogate(X, Y - 5, BOX).load_state_dict(learnt.state_dict())
