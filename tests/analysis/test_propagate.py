"""`propagate` against known distributions, and against brute force on the model's posterior."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchError, InputDataWarning
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import botorch_spacefill as sf
from tests.analysis.test_sobol import means
from tests.quadrature import models
from tests.quadrature.dense import gauss_grid
from tests.quadrature.models import BOUNDS

pytestmark = pytest.mark.filterwarnings("ignore:The model's leave-one-out")
NORMAL = sf.GaussianMeasure([0.0] * 3, [1.0] * 3)


def holds(estimate, truth, level=0.95):
    lower, upper = estimate.interval(level)
    return bool(((lower <= truth) & (truth <= upper)).all())


@pytest.fixture(scope="module")
def standard():
    """The distribution of an exactly standard normal output, from a surrogate."""
    X = sf.draw_design(NORMAL, 20, seed=0)
    return sf.propagate(sf.fit_surrogate(X, X.sum(1) / 3**0.5, NORMAL, noisy=False), NORMAL)


def test_the_moments_have_closed_forms(standard):
    mean, std = standard.mean(), standard.std()
    assert not (mean.approximate or std.approximate)
    for estimate, truth in ((mean, 0), (std, 1)):
        lower, upper = estimate.interval()
        assert truth - 1e-4 < lower < truth < upper < truth + 1e-4


@pytest.mark.parametrize(("p", "error"), [(0.5, 0.01), (0.05, 0.01), (1e-3, 0.15)])
def test_common_events_are_resolved_by_the_plain_sample(standard, p, error):
    limit = stats.norm.isf(p)
    for risk in (standard.probability(above=limit), standard.probability(below=-limit)):
        assert risk.approximate and not risk.is_bound and holds(risk, p, 0.99)
        assert risk.value.item() == pytest.approx(p, rel=error)
    assert holds(standard.quantile(1 - p), limit, 0.99)


def test_a_probability_beyond_reach_prints_as_a_bound(standard):
    risk, rest = standard.probability(above=100), standard.probability(below=100)
    assert risk.is_bound and risk.value == 0 < risk.interval()[1] < 1e-9 and "< " in repr(risk)
    assert rest.is_bound and rest.value == 1 and rest.interval()[0] > 1 - 1e-9


def test_limits_and_levels_broadcast(standard):
    between = standard.probability(above=[[-1], [0]], below=1)
    assert between.value[:, 0].tolist() == pytest.approx([0.6827, 0.3413], abs=2e-3)
    assert standard.quantile([[0.1, 0.2, 0.3]]).value.shape == (1, 3, 1)
    (a, b), (c, d) = between.interval(0.5), between.interval(0.99)
    assert (c < a).all() and (a < between.value).all() and (b < d).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda output: output.quantile(99), "p = 0.99"),
        (lambda output: output.quantile(1e-11), "between 1e-10"),
        (lambda output: output.quantile(math.nan), "NaN"),
        (lambda output: output.probability(), "Give"),
        (lambda output: output.probability(above=2, below=1), "less than"),
        (lambda output: output.probability(above=[0, 1], below=[1, 2, 3]), "broadcast"),
        (lambda output: output.probability(above=torch.zeros(2**15)), "limit"),
        (lambda output: output.mean().interval(95), "between 0 and 1"),
    ],
)
def test_bad_questions_are_refused(standard, call, message):
    with pytest.raises((BotorchError, ValueError), match=message):
        call(standard)


def test_a_failure_probability_comes_from_the_margin_and_not_the_indicator():
    inputs = {"strength": stats.lognorm(0.1, scale=7), "load": stats.gumbel_r(4, 0.5)}
    truth = inputs["strength"].expect(inputs["load"].sf)
    result = sf.bayes_quad(lambda X: X[:, 0] - X[:, 1], inputs, 32, seed=0)
    output = sf.propagate(result, inputs)
    risk = output.probability(below=0)
    assert holds(risk, truth) and risk.value.item() == pytest.approx(truth, rel=0.05)
    assert_close(output.mean().value[0], result.mean, rtol=1e-6, atol=0)
    with pytest.warns(InputDataWarning, match="margin.*`propagate`"):
        sf.bayes_quad(lambda X: 1.0 * (X[:, 0] < X[:, 1]), inputs, 128, seed=0)


@pytest.mark.sweep(0, 1, 4)
@pytest.mark.parametrize("kind", ["outputs", "batch", "list", "ensemble", "plain"])
def test_the_values_are_the_statistics_of_the_posterior_mean(kind):
    model, (nodes, weights) = models.MODELS[kind](), gauss_grid(BOUNDS, 64)
    values, state = means(model, nodes), torch.get_rng_state()
    values = values.mean(-3) if kind == "ensemble" else values
    output, mean = sf.propagate(model, BOUNDS), values @ weights
    assert torch.equal(state, torch.get_rng_state())
    assert_close(output.mean().value, mean, rtol=0, atol=1e-6)
    deviation = ((values - mean[..., None]).square() @ weights).sqrt()
    assert_close(output.std().value, deviation, rtol=1e-4, atol=0)
    below = (values < output.quantile(0.3).value[..., None]).double() @ weights
    assert_close(below, torch.full_like(below, 0.3), rtol=0, atol=0.01)
    assert "99% quantile" in repr(output)


@torch.no_grad()
def test_the_intervals_are_those_of_joint_draws_from_the_posterior():
    X = sf.draw_design(BOUNDS, 12, seed=0)
    model = sf.fit_surrogate(X, X.prod(1).sin() + X[:, 0], BOUNDS)
    output, nodes = sf.propagate(model, BOUNDS), sf.UniformMeasure(BOUNDS).sample(1024, seed=0)
    torch.manual_seed(0)
    draws = model.posterior(nodes).rsample(torch.Size([2000]))[..., 0]
    for estimate, found in [
        (output.mean(), draws.mean(1)),
        (output.std(), draws.std(1)),
        (output.quantile(0.9), draws.quantile(0.9, 1)),
        (output.probability(above=1), (draws > 1).double().mean(1)),
    ]:
        lower, upper = estimate.interval()
        assert ((lower < found) & (found < upper)).double().mean() > 0.93
        assert upper - lower < 2.5 * (found.quantile(0.975) - found.quantile(0.025))


def test_a_gp_with_wrong_hyperparameters_gets_a_second_opinion():
    X = sf.draw_design(box := [[0.0] * 2, [1.0] * 2], 30, seed=0)
    model = SingleTaskGP(X, (X[:, :1] + (9 * X[:, 1:]).sin()))
    model.covar_module.lengthscale = torch.tensor([2.0, 50.0])
    std = sf.propagate(model, box).std()
    truth = math.sqrt(1 / 12 + 1 / 2 - math.sin(18) / 36 - ((1 - math.cos(9)) / 9) ** 2)
    assert std.value < truth / 2 and holds(std, truth)


@settings(max_examples=15)
@given(st.integers(0, 2**16), st.integers(1, 40), st.floats(0.01, 0.99))
def test_a_listed_measure_is_summed_exactly(seed, n, p):
    rng = np.random.default_rng(seed)
    points, weights = rng.integers(4, size=(n, 2)).astype(float), rng.dirichlet(np.ones(n))
    model, y = GenericDeterministicModel(lambda X: X.sum(-1, True)), points.sum(1)
    output = sf.propagate(model, sf.DiscreteMeasure(points, weights))
    assert not output.quantile(p).approximate
    assert output.quantile(p).value == np.quantile(y, p, weights=weights, method="inverted_cdf")
    assert output.std().value.item() == pytest.approx((weights @ (y - weights @ y) ** 2) ** 0.5)
    risk, truth = output.probability(above=2, below=5), weights[(y > 2) & (y < 5)].sum()
    assert risk.value.item() == pytest.approx(truth, abs=1e-12) and risk.interval()[1] > 0


def test_a_mixture_with_named_outputs_and_its_pickle():
    space = sf.DesignSpace(
        dict.fromkeys("abc", (0, 1)), equality_constraints=[(list("abc"), [1, 1, 1], 1)]
    )
    X = sf.draw_design(space, 12, seed=0)
    model = sf.fit_surrogate(X, {"$a$": X[:, 0], "rest": 1 - X[:, 0]}, space, noisy=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        output = pickle.loads(pickle.dumps(sf.propagate(model, space)))
    median = pickle.loads(pickle.dumps(output.quantile(0.5)))
    assert median.names == ("$a$", "rest") and repr(output).startswith("$a$")
    truth = X.new_tensor([stats.beta(1, 2).median(), stats.beta(2, 1).median()])
    assert holds(median, truth, 0.99) and holds(output.mean(), X.new_tensor([1, 2]) / 3, 0.99)
    assert_close(median.value, truth, rtol=0, atol=5e-3)


def test_float32_and_a_constant():
    model = GenericDeterministicModel(lambda X: 0 * X[..., :1] + 3)
    output = sf.propagate(model, BOUNDS.float())
    assert output.std().value == 0 and output.quantile(0.9).interval() == (3, 3)
    assert output.mean().value.dtype == torch.float32 and "nan" not in repr(output)


def test_too_many_outputs_are_refused_at_once():
    with pytest.raises(ValueError, match=r"outputs.*limit of 256"):
        sf.propagate(ModelListGP(models.single(129), models.single(129)), BOUNDS)


@pytest.mark.parametrize("edge", [0.137, 0.41, 0.8])
def test_the_probability_of_a_well_known_function_is_within_its_narrow_interval(edge):
    unit = [[0.0], [1.0]]
    X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
    model = sf.fit_surrogate(X, X[:, 0] ** 2, unit, noisy=False)
    low, high = sf.propagate(model, unit).probability(above=edge**2).interval()
    assert low <= 1 - edge <= high and high - low < 2e-4
