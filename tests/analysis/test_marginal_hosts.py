"""The average of a model takes what the host's own model takes, and answers in the same form."""

import pickle

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import GenericDeterministicModel, MultiTaskGP, SingleTaskVariationalGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import ModelList
from botorch.models.transforms.input import FilterFeatures, NumericToCategoricalEncoding
from botorch.sampling.get_sampler import get_sampler
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.analysis.test_marginalize import dense
from tests.quadrature.dense import points
from tests.quadrature.models import gauss_rule, shaken, single

UNIT = [[0.0], [1.0]]
NODES, WEIGHTS = gauss_rule(0, 1, 30)
pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")


def own_average(model, X, **options):
    """Average the first input of the host's own mean."""
    means = (model.posterior(torch.cat([0 * X[:, :1] + x, X], 1), **options).mean for x in NODES)
    return sum(map(torch.mul, means, WEIGHTS))


def ensemble():
    X = points(8, 2)
    return shaken(EnsembleMapSaasSingleTaskGP(X, X.prod(1, True), num_taus=3)).eval()


@pytest.mark.parametrize("chosen", [None, [0], [1], [0, 1], [2, 1]])
def test_output_indices_are_tasks_as_in_the_host(chosen):
    X = torch.cat([points(12, 2), (torch.arange(12) % 3)[:, None]], 1)
    model = shaken(MultiTaskGP(X, X.sum(1, True), -1, output_tasks=[1, 0])).eval()
    found = sf.marginalize(model, UNIT, [0]).posterior(X[:3, 1:2], output_indices=chosen)
    assert_close(found.mean, own_average(model, X[:3, 1:2], output_indices=chosen))


@pytest.mark.parametrize(
    "transform",
    [
        FilterFeatures(torch.tensor([0, 2])),
        FilterFeatures(torch.tensor([0, 1])),
        FilterFeatures(torch.tensor([1])),
        NumericToCategoricalEncoding(3, {2: 3}, {2: lambda c: torch.nn.functional.one_hot(c, 3)}),
    ],
)
def test_a_variational_model_whose_transform_changes_the_width(transform):
    X = torch.cat([points(9, 2), (torch.arange(9) % 3)[:, None]], 1)
    model = SingleTaskVariationalGP(X, X.sum(1, True), input_transform=transform)
    model.posterior(X)  # The first call draws its start.
    model = shaken(model).train().eval()  # That clears what the first call cached.
    found = sf.marginalize(model, UNIT, [0]).posterior(X[:2, 1:])
    mean, covariance = dense(model, X[:2, 1:], [0], NODES[:, None], WEIGHTS)
    assert_close(found.mean[:, 0], mean[0])
    assert_close(found.variance[:, 0], covariance[0].diagonal())


def test_a_deterministic_model_stays_deterministic():
    model = GenericDeterministicModel(lambda X: X[..., :1] ** 2 * X[..., 1:], num_outputs=2)
    measure, X = sf.DiscreteMeasure(NODES[:, None], WEIGHTS), points(4, 40, 2).requires_grad_()
    average = sf.marginalize(model, measure, [0])
    posterior = average.posterior(X)
    assert type(posterior) is type(model.posterior(X)) and average.batch_shape == ()
    assert_close(posterior.rsample(torch.Size([2])), (X / 3).expand(2, -1, -1, -1))
    assert_close(average.posterior(X, output_indices=[1]).mean, X[..., 1:] / 3)
    assert_close(torch.autograd.grad(posterior.mean.sum(), X)[0], torch.full_like(X, 1 / 3))


def test_a_list_of_a_cost_and_a_gp():
    cost, X = GenericDeterministicModel(lambda X: X.sum(-1, True)), points(3, 1)
    model, measure = ModelList(single().eval(), cost), sf.DiscreteMeasure(NODES[:, None], WEIGHTS)
    average = sf.marginalize(model, measure, [0])
    assert_close(average.posterior(X).mean, own_average(model, X))
    assert_close(average.posterior(X, output_indices=[1]).mean, X + 0.5)


def test_an_ensemble_is_still_a_mixture_after_a_transform():
    model, X = ensemble(), points(3, 1)
    twice = ScalarizedPosteriorTransform(X.new_tensor([2.0]))
    found = sf.marginalize(model, UNIT, [0]).posterior(X, posterior_transform=twice)
    expected = 2 * own_average(model, X).mean(0)
    assert_close(found.mixture_mean, expected, atol=1e-5, rtol=0)  # Its kernel is not smooth.


class LargestTensor(TorchFunctionMode):
    entries = 0

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if isinstance(result, torch.Tensor):
            self.entries = max(self.entries, result.numel())
        return result


def test_means_and_variances_at_many_points_need_no_covariance_matrix():
    average, X = sf.marginalize(single(), UNIT, [0]), points(10_000, 1)
    with LargestTensor() as largest:
        posterior = average.posterior(X)
        moments = posterior.mean, posterior.variance
    assert largest.entries < 100 * len(X)
    apart = average.posterior(X[:, None])
    assert_close(moments, (apart.mean[:, 0], apart.variance[:, 0]))


@pytest.mark.sweep(0)
@pytest.mark.parametrize("make", [lambda: single(m=2), ensemble])
def test_a_posterior_at_many_points_is_still_joint(make):
    average, X = sf.marginalize(make(), UNIT, [0]), points(520, 1).requires_grad_()
    many, ends = average.posterior(X), average.posterior(X[[0, -1]])
    matrix = many.distribution.covariance_matrix
    assert_close(matrix[..., 0, 519], ends.distribution.covariance_matrix[..., 0, 1])
    assert get_sampler(many, torch.Size([2]))(many).shape == (2, *many.mean.shape)
    slopes = (torch.autograd.grad(each.mean[..., -1, :].sum(), X) for each in (many, ends))
    assert_close(*slopes)
    if make is ensemble:
        assert_close(many.mixture_variance[[0, -1]], ends.mixture_variance)
    with torch.no_grad():
        assert_close(pickle.loads(pickle.dumps(average.posterior(X))).mean, many.mean)
