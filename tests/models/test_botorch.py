"""A surrogate in BoTorch's own hands."""

import copy
import io
import pickle

import pytest
import torch
from botorch import acquisition as acq
from botorch.acquisition.logei import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import (
    draw_matheron_paths,
    gen_kernel_features,
    get_matheron_path_model,
)
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.models.cases import LAB, SQUARE, fitted, joint, noise, square, waves, yields
from tests.models.test_families import draw, kernel_of

NEW, TEST = square(3, seed=5), square(4, seed=6)
SEEN, WEIGHTS = square(12), torch.tensor([1.0, 100.0]).double()


def sampler(count=16):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def listed():
    return ModelListGP(fitted(2).subset_output([0]), fitted(2).subset_output([1]))


ACQUISITIONS = {
    "LogEI": lambda: acq.LogExpectedImprovement(fitted(), 38.0),
    "scalarized UCB": lambda: acq.UpperConfidenceBound(
        fitted(2), 2.0, posterior_transform=ScalarizedPosteriorTransform(WEIGHTS)
    ),
    "constrained LogEI": lambda: acq.analytic.LogConstrainedExpectedImprovement(
        fitted(2), 36.0, 0, {1: (None, 0.0)}
    ),
    "qLogNEI": lambda: qLogNoisyExpectedImprovement(fitted(), SEEN, sampler(), X_pending=NEW),
    "constrained qLogNEI": lambda: qLogNoisyExpectedImprovement(
        fitted(2),
        SEEN,
        sampler(),
        LinearMCObjective(WEIGHTS * torch.tensor([1, 0])),
        constraints=[lambda Y: Y[..., 1]],
    ),
    "qLogNEHVI": lambda: qLogNoisyExpectedHypervolumeImprovement(
        fitted(2), [20, -0.01], SEEN, sampler()
    ),
    "qLogNEHVI of a list": lambda: qLogNoisyExpectedHypervolumeImprovement(
        listed(), [20, -0.01], SEEN, sampler()
    ),
    "qKG": lambda: acq.qKnowledgeGradient(fitted(), num_fantasies=4),
    "qNIPV": lambda: acq.qNegIntegratedPosteriorVariance(fitted(), TEST),
    "qMES": lambda: acq.qMaxValueEntropy(fitted(), square(32), 4, 4, 8),
    "Thompson": lambda: PathwiseThompsonSampling(fitted()),
}


@pytest.mark.sweep(0, 5, 10)
@pytest.mark.filterwarnings("error::linear_operator.utils.warnings.NumericalWarning")
@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisition_functions_are_optimised(name, monkeypatch):
    # BoTorch would spend a minute compiling a faster version of its hypervolumes.
    loader = "botorch.acquisition.multi_objective.logei._try_load_fused_kernel"
    monkeypatch.setattr(loader, lambda: None, raising=False)
    function, q = ACQUISITIONS[name](), 2 if name.startswith("qLog") else 1
    X, value = optimize_acqf(function, SQUARE, q, 2, 16, options={"maxiter": 8})
    assert X.shape == (q, 2) and value.isfinite().all()
    if name != "qKG":  # It takes its fantasies' solutions too.
        assert value >= function(square(8 * q, seed=1).view(8, q, 2)).median()


def test_gradients_are_right_through_new_observations():
    def moments(points, new):
        posterior = fitted().condition_on_observations(new, waves(new)[:, :1]).posterior(points)
        return posterior.mean, posterior.variance, posterior.distribution.covariance_matrix

    assert torch.autograd.gradcheck(moments, (TEST[:2].requires_grad_(), NEW[:1].requires_grad_()))


def test_conditioning_follows_the_gaussian_rules_in_any_steps_and_batches():
    model, Y = fitted(), waves(NEW)[:, :1] + noise(5, 3, 1)
    mean, covariance = joint(model, torch.cat([TEST, NEW]))
    gain = covariance[:4, 4:] @ joint(model, NEW, observation_noise=True)[1].inverse()
    expected = mean[:4] + (Y[..., 0] - mean[4:]) @ gain.T
    expected = expected, (covariance[:4, :4] - gain @ covariance[4:, :4]).expand(5, 4, 4)
    first = model.condition_on_observations(NEW[:1], Y[:, :1])
    for given in (
        model.condition_on_observations(NEW, Y),
        first.condition_on_observations(NEW[1:], Y[:, 1:]),
    ):
        assert given.batch_shape == (5,) and given.train_inputs[0].shape == (5, 15, 2)
        assert_close(joint(given, TEST), expected)
        assert_close(given.posterior(TEST).variance[..., 0], expected[1].diagonal(dim1=1, dim2=2))
    assert model.train_targets.shape == (12,)


def test_fantasies_average_to_the_model_and_a_list_agrees():
    model, sets = fitted(2), torch.stack([NEW, NEW.flip(1)])
    fantasy, before = model.fantasize(sets, sampler(1024)), model.posterior(TEST)
    after = fantasy.posterior(TEST)
    assert fantasy.batch_shape == (1024, 2) and after.mean.shape == (1024, 2, 4, 2)
    whole = after.variance.mean(0) + after.mean.var(0)
    assert_close(whole, before.variance.expand_as(whole), rtol=0.02, atol=0)
    assert_close(
        listed().fantasize(sets, sampler(2)).posterior(TEST).variance[0], after.variance[0]
    )
    given = listed().condition_on_observations([NEW, NEW], waves(NEW)).posterior(TEST)
    assert_close(given.mean, model.condition_on_observations(NEW, waves(NEW)).posterior(TEST).mean)
    assert model.fantasize(NEW[:0], sampler(2)).posterior(TEST).mean.shape[-2:] == (4, 2)


def test_outputs_noise_and_dtypes():
    model, whole = fitted(2), fitted(2).posterior(TEST)
    assert_close(model.posterior(TEST, output_indices=[1]).mean, whole.mean[:, 1:])
    added = torch.rand(4, 2).double()
    assert_close(model.posterior(TEST, observation_noise=added).variance, whole.variance + added)
    single = model.posterior(TEST.float().expand(3, 4, 2))
    assert (
        single.rsample().dtype
        == single.mean.dtype
        == model.float().q_squared.dtype
        == torch.float32
    )
    assert_close(single.variance[0], whole.variance.float(), rtol=1e-4, atol=0)
    mixed = ModelList(fitted(), SingleTaskGP(SEEN, waves(SEEN)[:, 1:]))
    assert_close(mixed.posterior(TEST).mean[:, :1], fitted().posterior(TEST).mean)
    with pytest.raises(InputDataError, match="none of them negative"):
        model.posterior(TEST, observation_noise=-added)


def test_marginals_at_many_points_need_no_joint_matrix():
    posterior = fitted().posterior(points := square(60_000))
    assert_close(posterior.variance[-5:], fitted().posterior(points[-5:]).variance)
    with pytest.raises(ValueError, match="draw_matheron_paths"):
        posterior.rsample()


def test_fit_gpytorch_mll_refits_to_all_observations():
    model = fitted().condition_on_observations(NEW, waves(NEW)[:, :1])
    expected = sf.fit_surrogate(model.train_inputs[0], model.train_targets, SQUARE)
    twin = copy.deepcopy(model)
    assert not fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model)).training
    assert_close(joint(model, TEST), joint(expected, TEST))
    assert "3 more since the fit" in str(twin) and "15 points" in str(model)
    both = ModelListGP(twin, fitted())
    fit_gpytorch_mll(SumMarginalLogLikelihood(both.likelihood, both))
    assert_close(joint(twin, TEST), joint(expected, TEST))
    fantasy = model.fantasize(NEW, sampler())
    with pytest.raises(UnsupportedError, match="original model"):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(fantasy.likelihood, fantasy))


def test_state_dicts_pickles_and_copies():
    model = fitted(2).condition_on_observations(NEW, waves(NEW))
    torch.save(model.state_dict(), file := io.BytesIO())
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    other = sf.fit_surrogate(SEEN, model.train_targets.T[:12], 2 * SQUARE)
    other = other.condition_on_observations(NEW, waves(NEW), model.likelihood.noise.T[12:])
    other.load_state_dict(state)
    stored = pickle.dumps(model)
    assert b"_fitting" not in stored and b"_average" not in stored
    for twin in (other, pickle.loads(stored), copy.deepcopy(model)):
        assert_close(joint(twin, TEST), joint(model, TEST), rtol=1e-12, atol=0)
    both = listed()
    both.load_state_dict(listed().state_dict())
    assert_close(both.posterior(TEST).mean, fitted(2).posterior(TEST).mean)
    with pytest.raises(ValueError, match="2 output"):
        fitted().load_state_dict(state)
    with pytest.raises(ValueError, match="upgrade"):
        model.load_state_dict({**state, "version": torch.tensor(99)})
    with pytest.raises(ValueError, match="same `noisy`"):
        sf.fit_surrogate(SEEN, waves(SEEN), SQUARE, noisy=False).load_state_dict(state)


def assert_paths_match(model, points):
    """Sixteen sets of features, 500 draws each: sampling errors are near 2% of a variance."""
    with torch.no_grad():
        draws = torch.cat(
            [draw_matheron_paths(model, torch.Size([500]))(points) for _ in range(16)]
        )
        mean, covariance = joint(model, points)
    deviations = covariance.diagonal().sqrt()
    assert ((draws.mean(0) - mean).abs() < 0.06 * deviations).all()
    assert ((draws.T.cov() - covariance).abs() < 0.12 * deviations.outer(deviations)).all()


@pytest.mark.sweep(0, 3)
@pytest.mark.parametrize("kind", ["noisy", "conditioned", "exact", "mixed"])
def test_paths_have_the_posterior_covariance(kind):
    model, points = fitted(), TEST
    if kind == "conditioned":
        model = model.condition_on_observations(TEST[:2] + 0.02, waves(TEST[:2])[:, :1] + 1)
    elif kind == "exact":
        model = sf.fit_surrogate(square(30), waves(square(30))[:, 0], SQUARE, noisy=False)
    elif kind == "mixed":
        seen, points = LAB.sample(14, seed=0), LAB.sample(4, seed=1)
        model = sf.fit_surrogate(seen, yields(seen) + noise(14), LAB)
    assert_paths_match(model, points)


@pytest.mark.sweep(0, 3, 5)
@pytest.mark.parametrize("index", [None, 1, 2, 3, 5, 6])
def test_paths_of_stock_models_with_our_kernels(index):
    kernel = sf.SquaredExponentialKernel(lengthscale=0.4, active_dims=[1]).double()
    if index is not None:
        kernel = kernel_of(*draw(sf.UniformMeasure(SQUARE), index)[:2])
    model = SingleTaskGP(SEEN, waves(SEEN)[:, :1], covar_module=ScaleKernel(kernel))
    assert_paths_match(model, TEST)


def test_features_follow_a_batch_of_kernels():
    kernel = sf.ProductMaternKernel(1.5, ard_num_dims=2, batch_shape=torch.Size([3])).double()
    kernel.lengthscale = 0.2 + torch.rand(3, 1, 2).double()
    features = gen_kernel_features(kernel, num_inputs=2, num_outputs=2**16)(TEST)
    assert_close(features @ features.mT, kernel(TEST).to_dense(), atol=0.03, rtol=0)


def test_path_models_have_botorchs_shapes():
    stock = SingleTaskGP(SEEN, waves(SEEN))
    for shape in (None, torch.Size([5])):
        ours, theirs = (get_matheron_path_model(model, shape) for model in (fitted(2), stock))
        assert ours(TEST).shape == theirs(TEST).shape
        assert ((ours(SEEN) - waves(SEEN)).abs() < waves(SEEN).std(0) * 2).all()
    fantasy = fitted().fantasize(NEW, sampler(3))
    assert draw_matheron_paths(fantasy, torch.Size([2]))(TEST).shape == (2, 3, 4)


@pytest.mark.parametrize("is_first", [True, False])
def test_rows_that_a_batch_shares_change_neither_the_posterior_nor_its_gradient(
    is_first, monkeypatch
):
    monkeypatch.setattr("botorch_spacefill.models._predicting.posterior._WORTH_SHARING", 0)
    generator = torch.Generator().manual_seed(0)
    X, old, new = (
        torch.rand(*shape, 2, generator=generator).double() for shape in ([12], [4], [3, 2])
    )
    model = sf.fit_surrogate(X, torch.stack([X.prod(1), X.sum(1).sin()], 1), [[0, 0], [1, 1]])

    def summary(old, new):
        parts = [old.expand(*new.shape[:-2], -1, -1), new]
        normal = model.posterior(torch.cat(parts if is_first else parts[::-1], -2)).distribution
        return torch.cat([normal.mean.flatten(-2), 1e3 * normal.covariance_matrix.flatten(-2)], -1)

    together = summary(old, new.requires_grad_())
    # Each by itself, so that no row counts as shared.
    apart = torch.stack([summary(old.clone().requires_grad_(), each) for each in new])
    assert_close(together, apart)
    assert_close(*(torch.autograd.grad(each.square().sum(), new)[0] for each in (together, apart)))
    with torch.no_grad():
        assert_close(summary(old, new), apart)
    old.requires_grad_()
    slopes = (summary(old, new).sum(), sum(summary(old, each).sum() for each in new))
    assert_close(*(torch.autograd.grad(each, old)[0] for each in slopes))


def test_gibbon_discounts_a_point_by_its_correlation_with_a_pending_one():
    function = acq.qLowerBoundMaxValueEntropy(fitted(), square(32))
    alone = function(TEST[:, None])
    function.set_X_pending(NEW[:1])
    covariance = joint(fitted(), torch.cat([NEW[:1], TEST]), observation_noise=True)[1]
    squares = covariance[0, 1:] ** 2 / covariance[0, 0] / covariance.diagonal()[1:]
    assert_close(function(TEST[:, None]), alone + (-squares).log1p() / 2)
    with pytest.raises(UnsupportedError, match="training mode"):
        fitted().train()(TEST)


def test_a_list_takes_tensor_noise_and_keeps_a_members_outputs_apart():
    added = torch.rand(4, 3, generator=torch.Generator().manual_seed(0)).double()
    for models in ([fitted()] * 3, [fitted(), fitted(2)]):
        found = ModelListGP(*models).posterior(TEST, observation_noise=added)
        expected = torch.cat([model.posterior(TEST).variance for model in models], -1) + added
        assert_close(found.variance, expected)
        assert found.rsample().shape == (1, 4, 3)


def test_a_proximal_function_of_two_outputs_is_centred_on_the_last_point():
    transform = ScalarizedPosteriorTransform(WEIGHTS)
    inner = acq.PosteriorStandardDeviation(fitted(2), transform)
    found = acq.ProximalAcquisitionFunction(inner, torch.ones(2).double())(TEST[:, None])
    assert_close(found, inner(TEST[:, None]) * (-(TEST - SEEN[-1]).square().sum(1) / 2).exp())


def test_a_posterior_transform_gets_its_arguments_by_name():
    assert fitted().posterior(TEST, posterior_transform=lambda *, X, posterior: X) is TEST


def test_posteriors_and_paths_can_be_pickled():
    model = fitted(2).fantasize(NEW, sampler(2))
    posterior = model.posterior(TEST, output_indices=[1, 0], observation_noise=True)
    paths = draw_matheron_paths(model, torch.Size([1]))
    stored = pickle.dumps(posterior)
    assert b"botorch_spacefill.models._" not in stored
    for twin in (pickle.loads(stored), copy.deepcopy(posterior)):
        assert_close((twin.mean, twin.variance), (posterior.mean, posterior.variance))
        assert_close(twin.mvn.covariance_matrix, posterior.mvn.covariance_matrix)
    assert_close(pickle.loads(pickle.dumps(paths))(TEST), paths(TEST))


def test_strict_loading_is_as_in_torch():
    model, other = fitted(), sf.fit_surrogate(SEEN, SEEN.sum(1), SQUARE)
    before, state = joint(model, TEST), other.state_dict()
    junk = {"junk": TEST, "coordinates.junk": TEST, "junk.parts": TEST}
    with pytest.raises(RuntimeError, match=r"Unexpected key.*junk"):
        model.load_state_dict({**state, **junk})
    with pytest.raises(RuntimeError, match=r"Missing key.*searched"):
        model.load_state_dict({key: state[key] for key in state if key != "searched"})
    assert model.load_state_dict({}, strict=False) == (list(state), [])
    assert_close(joint(model, TEST), before)
    assert model.load_state_dict({**state, **junk}, strict=False) == ([], list(junk))
    assert_close(model.state_dict(), state)
    with pytest.raises(RuntimeError, match=r"Unexpected key.*0\.junk"):
        torch.nn.Sequential(model).load_state_dict({f"0.{key}": TEST for key in junk})


@pytest.mark.sweep(0, 3)
@pytest.mark.parametrize("kind", ["plain", "shared", "conditioned", "fantasies"])
def test_blocks_change_neither_the_posterior_nor_its_gradient(kind, monkeypatch):
    def answers():
        points, new = square(12, seed=3).view(2, 3, 2, 2).requires_grad_(), square(3, seed=4)
        model, whole, new = fitted(2), points, new.requires_grad_()
        if kind == "shared":
            whole = torch.cat([points, NEW.expand(2, 3, -1, -1)], -2)
        elif kind == "conditioned":
            model = model.condition_on_observations(new, waves(new))
        elif kind == "fantasies":
            model = model.fantasize(new[:, None], sampler(2))
        posterior = model.posterior(whole)
        found = posterior.mean, posterior.variance, posterior.mvn.covariance_matrix
        total = sum(each.sin().sum() for each in found)
        return found, torch.autograd.grad(total, (points, new), materialize_grads=True)

    expected = answers()
    monkeypatch.setattr("botorch_spacefill.models._predicting.posterior._WORTH_SHARING", 0)
    monkeypatch.setattr("botorch_spacefill.models._predicting.posterior._BLOCK_ENTRIES", 1500)
    monkeypatch.setattr("botorch_spacefill.models._gp._BLOCK_ENTRIES", 8)
    assert_close(answers(), expected)


def test_a_large_batch_keeps_no_graph_of_its_covariances_with_the_data():
    points, saved = square(20_000).view(-1, 1, 2).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda tensor: saved.append(tensor.numel()) or tensor, lambda tensor: tensor
    ):
        fitted().posterior(points).rsample()
    assert sum(saved) < 12 * len(points)
    with pytest.raises(ValueError, match="with their gradients"):
        fitted().posterior(points[:6000].view(2, 3000, 2)).rsample()


def test_new_observations_are_matched_by_name():
    pandas = pytest.importorskip("pandas")

    def table(values, *names):
        return pandas.DataFrame(values.numpy(), columns=names)

    model = sf.fit_surrogate(table(SEEN, "a", "b"), table(waves(SEEN), "y", "z"), SQUARE)
    variances = noise(3, 2).square() * torch.tensor([1, 1e-6])
    expected = joint(model.condition_on_observations(NEW, waves(NEW), variances), TEST)
    runs = table(torch.cat([NEW, waves(NEW), variances], 1), "a", "b", "y", "z", "y_var", "z_var")
    for Y, given in (
        (runs[["z", "y"]], runs[["y_var", "z_var"]]),
        (["z", "y"], ["z_var", "y_var"]),
    ):
        assert_close(joint(model.condition_on_observations(runs, Y, given), TEST), expected)
    with pytest.raises(InputDataError, match="matched by name"):
        model.condition_on_observations(NEW, table(waves(NEW), "y", "w"))
    with pytest.raises(InputDataError, match="index"):
        model.condition_on_observations(runs, runs[["y", "z"]][::-1])


def test_a_code_that_is_no_categorys_is_refused():
    seen = LAB.sample(12, seed=0)
    model = sf.fit_surrogate(seen[seen[:, 0] < 2], yields(seen[seen[:, 0] < 2]), LAB)
    paths, function = draw_matheron_paths(model, torch.Size([1])), acq.PosteriorMean(model)
    assert model.posterior([[2, 60, 1]]).mean.isfinite()  # A label that has not been run yet.
    for code in (7, -1, 0.5):
        point = seen.new_tensor([[code, 60, 1]])
        for call in (model.posterior, paths, lambda X: model.condition_on_observations(X, [1.0])):
            with pytest.raises(InputDataError, match=f"'solvent' of X has the value {code}"):
                call(point)
    with pytest.raises(InputDataError, match="optimize_acqf_space"):
        optimize_acqf(function, LAB.bounds, 1, 2, 8)
    labels = [{0: code} for code in range(3)]
    best, _ = optimize_acqf_mixed(function, LAB.bounds, 1, 1, labels, 4, options={"maxiter": 2})
    assert best[0, 0] == 1


def test_a_code_that_float32_has_rounded_is_still_its_category():
    space = sf.DesignSpace([[0.1, 0], [0.7, 1]], cat_dims={0: [0.1, 0.3, 0.7]})
    seen = space.sample(9, seed=0)
    for points, asked in ((seen, seen.float()), (seen.float(), seen)):
        model = sf.fit_surrogate(points, Y := (9 * seen[:, 0]).sin() + seen[:, 1], space)
        assert_close(model.posterior(asked).mean[:, 0].double(), Y, rtol=0, atol=0.02)


def test_the_hessian_of_the_mean_even_at_a_point_of_the_data():
    seen = square(20)
    model = sf.fit_surrogate(seen, (3 * seen).sin().prod(1) + 0.01 * noise(20), SQUARE)

    def mean(x):
        return model.posterior(x[None]).mean.sum()

    for x in (TEST[0], seen[0]):
        steps, slope = 1e-6 * torch.eye(2).double(), torch.func.grad(mean)
        expected = torch.stack([slope(x + step) - slope(x - step) for step in steps]) / 2e-6
        assert_close(torch.autograd.functional.hessian(mean, x), expected, rtol=1e-3, atol=1e-3)
        assert_close(torch.func.hessian(mean)(x), expected, rtol=1e-3, atol=1e-3)
