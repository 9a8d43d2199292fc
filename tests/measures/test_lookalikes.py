"""A distribution or measure is the law of its samples, whatever class it descends from."""

import math
import pickle
import random
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.utils.probability import TruncatedMultivariateNormal
from gpytorch import priors
from gpytorch.kernels import RBFKernel
from scipy import integrate, special, stats
from torch import distributions

import botorch_spacefill as sf
from tests.embedding.helpers import assert_close, dense, tensor

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.NumericsWarning")

KERNEL = RBFKernel().double().requires_grad_(False)
LENGTH = KERNEL.lengthscale.item()


def rbf(x, y):
    return np.exp(-(((x - y) / LENGTH) ** 2) / 2)


def truncated(mean, covariance, bounds):
    return TruncatedMultivariateNormal(tensor(mean), tensor(covariance), bounds=tensor(bounds))


def test_a_truncated_normal_keeps_its_truncation():
    law = truncated([0, 0], [[1, 0], [0, 1]], [[0, 3], [0, 3]])
    X = sf.draw_design(law, 20, seed=0)
    assert_close(X[:, 0].sort().values, stats.truncnorm(0, 3).ppf((np.arange(20) + 0.5) / 20))
    result = sf.bayes_quad(lambda X: X.sum(1), law, 20, q=5, seed=0)
    assert result.X.min() >= 0 and result.X.max() <= 3
    assert result.mean.item() == pytest.approx(2 * stats.truncnorm(0, 3).mean(), abs=1e-3)


@pytest.mark.parametrize("ends", [(0, 3), (-math.inf, -1), (9, math.inf), (-21, -20)])
def test_a_truncated_normal_is_integrated_to_quadrature_accuracy(ends):
    law, own = truncated([0.5], [[4.0]], [[0.5 + 2 * end for end in ends]]), stats.truncnorm(*ends)
    x = 0.5 + 2 * own.median()
    expected = own.expect(lambda z: rbf(x, 0.5 + 2 * z), epsabs=1e-13, epsrel=1e-13)
    assert sf.embedding_method(KERNEL, law) == "quadrature"
    assert_close(sf.potential([[x]], KERNEL, law), [expected], rtol=1e-8)


@pytest.mark.parametrize("lower", [0.0, 3.0], ids=["rejection", "chains"])
def test_a_correlated_truncated_normal_has_its_mean(lower):
    covariance = [[1, 0.6], [0.6, 1]]
    law = truncated([0, 0], covariance, [[lower, math.inf], [-1, 2]])
    grid = np.stack(np.meshgrid(np.arange(lower, 9, 0.01), np.arange(-1, 2, 0.01)), -1) + 0.005
    density = stats.multivariate_normal([0, 0], covariance).pdf(grid)
    X = sf.ProductMeasure(law).sample(4096, seed=0)
    assert X[:, 0].min() >= lower and X[:, 1].min() >= -1 and X[:, 1].max() <= 2
    assert_close(X.mean(0), np.einsum("ij,ijk->k", density, grid) / density.sum(), 0, 0.025)
    assert law._sampler is None  # The caller's chain was not started.


@pytest.mark.parametrize("correlation", [0.5, -0.9999])
def test_a_thin_slice_of_a_normal_is_its_conditional_law(correlation):
    covariance = [[1, correlation], [correlation, 1]]
    law = truncated([0, 0], covariance, [[-math.inf, math.inf], [2, 2 + 1e-5]])
    X = sf.ProductMeasure(law).sample(4096, seed=0)
    conditional = stats.norm(2 * correlation, math.sqrt(1 - correlation**2))
    assert stats.kstest(X[:, 0], conditional.cdf).pvalue > 1e-3 and len(X.unique(dim=0)) == 4096


@pytest.mark.sweep(0)
@pytest.mark.parametrize("beside", [(), ([[0.0], [1.0]],)], ids=["alone", "in a product"])
def test_von_mises(beside):
    law = distributions.VonMises(0.0, 2.0)
    measure = sf.ProductMeasure(law, *beside) if beside else law
    assert sf.draw_design(measure, 20, seed=0)[:, 0].abs().max() <= math.pi
    result = sf.bayes_quad(lambda X: X[:, 0].cos(), measure, 20, q=5, seed=0)
    assert result.mean.item() == pytest.approx(special.i1(2) / special.i0(2), abs=2e-3)


def test_von_mises_wraps_around():
    def integrand(y):
        return rbf(-2.5, y) * np.exp(8 * np.cos(y - 3)) / (2 * np.pi * special.i0(8))

    law = distributions.VonMises(tensor(3.0), tensor(8.0))
    assert_close(sf.potential([[-2.5]], KERNEL, law), [integrate.quad(integrand, -np.pi, np.pi)[0]])


@pytest.mark.parametrize(
    ("transforms", "function"),
    [
        ([distributions.ExpTransform()], np.exp),
        (
            [distributions.AffineTransform(-2.0, 1.0), distributions.AbsTransform()],
            lambda k: abs(k - 2),
        ),
        (
            [distributions.SigmoidTransform(), distributions.AffineTransform(1.0, -3.0)],
            lambda k: 1 - 3 * special.expit(k),
        ),
    ],
)
def test_a_transformed_count_stays_discrete(transforms, function):
    law = distributions.TransformedDistribution(distributions.Binomial(4, tensor(0.3)), transforms)
    values, weights = function(np.arange(5.0)), stats.binom(4, 0.3).pmf(np.arange(5))
    assert sf.embedding_method(KERNEL, law) == "exact"
    assert_close(sf.energy(KERNEL, law), weights @ rbf(values[:, None], values) @ weights)


def test_normals_that_share_one_matrix():
    means, root = tensor([[0, 0], [2, 1], [-1, 1]]), tensor([[1, 0], [0.5, 0.7]])
    components = distributions.MultivariateNormal(means, scale_tril=root)
    law = distributions.MixtureSameFamily(distributions.Categorical(tensor([1, 2, 3])), components)
    assert sf.embedding_method(KERNEL, law) == "exact"
    expected = dense(KERNEL, means, law.sample([200_000])).mean(1)
    assert_close(sf.potential(means, KERNEL, law), expected, rtol=0, atol=3e-3)


@pytest.mark.parametrize("kind", [priors.NormalPrior, priors.GammaPrior, priors.LogNormalPrior])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_priors(kind, shape):
    law = kind(1.5 + torch.rand(shape), 0.5 + torch.rand(shape), transform=torch.exp)
    sample = law.sample([200_000]).reshape(200_000, -1).double()
    assert sf.embedding_method(KERNEL, law) != "sampled"
    assert_close(
        sf.potential(sample[:3], KERNEL, law), dense(KERNEL, sample[:3], sample).mean(1), 0, 4e-3
    )


class Clamped(distributions.Normal):
    """Only the sampler knows, and too few samples show it for any test of fit."""

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).clamp(-2.4, 2.4)


class Folded(distributions.Normal):
    """Its quantiles, moments and support are inherited, and wrong."""

    def sample(self, sample_shape=()):
        return super().sample(sample_shape).abs()

    def log_prob(self, value):
        return torch.where(value > 0, super().log_prob(value) + math.log(2), -math.inf)


class Cut(distributions.Normal):
    """Its density is its own, but knows nothing of the 0.8% that `cut` moves."""

    def sample(self, sample_shape=()):
        return self.cut(super().sample(sample_shape))

    def log_prob(self, value):
        return super().log_prob(value)


@pytest.mark.parametrize(
    "cut",
    [lambda x: torch.where(x > 2.4, x - 2.4, x), lambda x: x * (x.abs() > 0.01)],
    ids=["tail", "atom"],
)
def test_a_density_that_misses_a_small_share_is_not_used(cut):
    whole, changed = (
        type("Own", (Cut,), {"cut": staticmethod(f)})(0.0, 1.0) for f in (torch.clone, cut)
    )
    assert sf.embedding_method(KERNEL, whole) == "quadrature"
    assert sf.embedding_method(KERNEL, changed) == "sampled"


class Shifted(distributions.MultivariateNormal):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) + 1


class Unnormalised(distributions.Gamma):
    def log_prob(self, value):
        return super().log_prob(value) + 0.01


class WrongQuantiles(distributions.Laplace):
    def icdf(self, value):
        return 1.05 * super().icdf(value)


class Doubled(distributions.Poisson):
    def sample(self, sample_shape=()):
        return 2 * super().sample(sample_shape)


class FromNumPy(distributions.Distribution):
    """It has no tensors, no density and no support, and uses other generators."""

    def __init__(self):
        super().__init__(validate_args=False)

    def sample(self, sample_shape=()):
        return torch.as_tensor(np.random.triangular(0, 1, 3, sample_shape) + 0 * random.random())


class Mapped(priors.NormalPrior):
    """Unlike a stock prior, it does sample through its transform."""

    def rsample(self, sample_shape=()):
        return self.transform(super().rsample(sample_shape))

    sample = rsample


class Flow(distributions.Distribution):
    """Its float32 layer is out of our sight."""

    def __init__(self):
        super().__init__(event_shape=(2,), validate_args=False)
        self.scale, self.layer = torch.tensor(2.0), torch.nn.Linear(2, 2)

    def rsample(self, sample_shape=()):
        return self.layer(self.scale * torch.rand(*sample_shape, 2, dtype=self.scale.dtype))


ODD = {
    "clamped": lambda: Clamped(0.0, 1.0),
    "clamped batch": lambda: Clamped(torch.zeros(2), 1.0),
    "folded": lambda: Folded(0.0, 1.0, validate_args=False),
    "shifted": lambda: Shifted(torch.zeros(2), torch.eye(2)),
    "unnormalised": lambda: Unnormalised(2.0, 2.0),
    "wrong quantiles": lambda: WrongQuantiles(0.0, 1.0),
    "doubled": lambda: Doubled(1.5),
    "NumPy": FromNumPy,
    "flow": Flow,
    "mapped prior": lambda: Mapped(0.0, 1.0, transform=torch.exp),
    "absolute": lambda: distributions.TransformedDistribution(
        distributions.Normal(0.5, 1.0), distributions.AbsTransform()
    ),
    "two poles": lambda: distributions.Beta(0.02, 0.03),
    "long tail": lambda: distributions.Pareto(0.5, 0.15),
    "narrow peaks": lambda: distributions.TransformedDistribution(
        distributions.MixtureSameFamily(
            distributions.Categorical(torch.ones(3)),
            distributions.Normal(torch.tensor([-1.0, 0.0, 1.0]), 1e-4),
        ),
        distributions.ExpTransform(),
    ),
}


@pytest.mark.parametrize("name", ODD)
def test_whatever_can_be_sampled_is_right(name):
    law = ODD[name]()
    own = law.sample([100_000]).reshape(100_000, -1).double()
    states = torch.get_rng_state(), pickle.dumps(np.random.get_state()), random.getstate()
    X = own.nan_to_num(posinf=1e30).quantile(tensor([0.1, 0.5]), dim=0)
    found, sample = sf.potential(X, KERNEL, law), sf.ProductMeasure(law).sample(4096, seed=0)
    assert torch.equal(states[0], torch.get_rng_state())
    assert states[1:] == (pickle.dumps(np.random.get_state()), random.getstate())
    assert_close(
        found, (-((X[:, None] - own) / LENGTH).square().sum(-1) / 2).exp().mean(1), 0, 0.025
    )
    inside = (sample >= own.amin(0) - 1e-6) & (sample <= own.amax(0) + 1e-6)
    assert inside.double().mean() > 0.998


@pytest.mark.parametrize("shape", [0.02, 0.1, 0.5])
def test_a_density_with_two_poles_is_precise_or_said_to_be_sampled(shape):
    law = distributions.Beta(tensor(shape), tensor(shape))
    ends = sf.potential([[0.0], [1.0]], KERNEL, law)  # By symmetry, these are equal.
    assert sf.embedding_method(KERNEL, law) == ("sampled" if shape < 0.1 else "quadrature")
    assert_close(ends[0], ends[1], rtol=0.03 if shape < 0.1 else 1e-8)


def test_wrong_quantiles_and_moments_are_not_used():
    X = sf.draw_design(WrongQuantiles(tensor(0.0), tensor(1.0)), 10, seed=0)
    assert_close(X[:, 0].sort().values, stats.laplace.ppf(np.arange(0.05, 1, 0.1)), 0, 1e-3)

    class Wider(distributions.Laplace):
        variance = property(lambda self: 3 * self.scale)

    nodes = tensor([[-1.0], [0.5], [2.0]])
    rules = [
        sf.quadrature_rule(
            nodes, sf.DistanceKernel(), kind(tensor(0.0), tensor(1.0)), trend="linear"
        )
        for kind in (Wider, distributions.Laplace)
    ]
    assert_close(rules[0].weights, rules[1].weights, rtol=1e-8)


def test_what_cannot_be_sampled_is_refused_by_name():
    class Silent(distributions.Distribution):
        pass

    with pytest.raises(UnsupportedError, match="Silent cannot be sampled"):
        sf.energy(KERNEL, Silent(validate_args=False))


class Circle(sf.Measure):
    dim = 2

    def sample(self, n, seed=None):
        angles = 2 * math.pi * torch.rand(n, dtype=torch.float64)
        return torch.stack([angles.cos(), angles.sin()], 1)


class Corner(sf.UniformMeasure):
    def sample(self, n, seed=None):
        return super().sample(n, seed) / 2


def test_a_measure_that_overrides_only_sample():
    assert sf.embedding_method(KERNEL, Circle()) == "sampled"
    assert_close(sf.potential([[0.0, 0.0]], KERNEL, Circle()), [rbf(0, 1)])
    assert sf.energy(KERNEL, Circle()).item() == pytest.approx(special.i0e(LENGTH**-2), abs=2e-3)
    assert torch.equal(Circle().discretize(8).points, Circle().discretize(8).points)
    for X in (
        sf.draw_design(Circle(), 6, seed=0),
        sf.DesignEngine(Circle(), seed=0).draw(3),
        sf.herding(KERNEL, Circle(), 3, seed=0).points,
        sf.ProductMeasure(Circle(), 2.0).sample(5)[:, :2],
    ):
        assert_close(X.norm(dim=1), [1.0] * len(X))
    result = sf.bayes_quad(lambda X: X[:, 0] ** 2, Circle(), 10, q=5, seed=0)
    assert result.mean.item() == pytest.approx(0.5, abs=0.015)


def test_a_box_that_overrides_sample_is_no_longer_a_box():
    measure = Corner([[0.0], [2.0]])
    assert_close(sf.energy(KERNEL, measure), sf.energy(KERNEL, [[0.0], [1.0]]), rtol=1e-5)
    assert sf.draw_design(measure, 5, seed=0).max() <= 1


def test_a_measure_of_ones_own_takes_a_registered_rule():
    class Plain(RBFKernel):
        pass

    def rule(value):
        return {
            "potential": lambda X, *_: X[..., 0] * 0 + value,
            "energy": lambda *_: tensor(value),
        }

    sf.register_embedding(Plain, Circle, **rule(2.0))
    sf.register_embedding(Plain, sf.UniformMeasure, **rule(3.0))
    assert sf.energy(Plain(), Circle()) == 2 and sf.energy(Plain(), Corner([[0.0], [2.0]])) < 1


def test_samples_of_the_wrong_shape_are_refused_by_name():
    class Flat(Circle):
        def sample(self, n, seed=None):
            return torch.rand(n)

    with pytest.raises(InputDataError, match=r"Flat\.sample must have shape"):
        sf.energy(KERNEL, Flat())


@pytest.mark.parametrize("fixed", [(), (3.0,)])
def test_a_product_of_intervals_is_a_box(fixed):
    product = sf.ProductMeasure(
        [[0.0], [1.0]], distributions.Uniform(tensor(0.0), tensor(2.0)), *fixed
    )
    bounds = [[0.0, 0.0, *fixed], [1.0, 2.0, *fixed]]
    X = tensor([[0.3, 0.7, *fixed], [0.6, 1.6, *fixed]])
    assert sf.covering_radius(X, product).item() == pytest.approx(math.hypot(0.7, 0.7), rel=1e-12)
    assert sf.design_report(X, product).scores == sf.design_report(X, bounds).scores


# How each stored kernel's measure was made, from 0.75.
STORED = {
    "normal prior": lambda a: priors.NormalPrior(a, tensor(0.5)),
    "log-normal prior": lambda a: priors.LogNormalPrior(tensor(0.0), a),
    "uniform prior": lambda a: priors.UniformPrior(tensor(0.0), a),
    "half-normal prior": priors.HalfNormalPrior,
    "gamma prior": lambda a: priors.GammaPrior(a, tensor(2.0)),
    "box prior": lambda a: priors.SmoothedBoxPrior(tensor([0.0]), a[None]),
    "log-uniform": lambda a: distributions.TransformedDistribution(
        distributions.Uniform(tensor(-1.0), a), distributions.ExpTransform()
    ),
    "Dirichlet": lambda a: distributions.Dirichlet(torch.stack([a, tensor(2.0)])),
    "binomial": lambda a: distributions.Binomial(3, a),
    "von Mises": lambda a: distributions.VonMises(tensor(0.0), a),
    "truncated": lambda a: truncated([a], [[1.0]], [[0.0, 3.0]]),
    "counts": lambda a: distributions.TransformedDistribution(
        distributions.Binomial(4, a), distributions.ExpTransform()
    ),
}
SAMPLED, CORRECTED = ("box prior", "Dirichlet"), ("von Mises", "truncated", "counts")


@pytest.mark.parametrize("name", STORED)
def test_kernels_that_version_1_stored_open_whole(name):
    path = Path(__file__).parents[1] / "fixtures" / "pickles_v1" / "distributions.pkl"
    stored = pickle.loads(path.read_bytes())[name]
    right, loaded = (
        sf.ProductMaternKernel(lengthscale=length).reduced(STORED[name](tensor(a)))
        for length, a in ((0.7, 0.75), (2.0, 0.4))
    )
    loaded.load_state_dict(stored["state"], strict=True)
    expected = dense(right, stored["X"], stored["X"])
    # The pickle of a truncated normal holds a plain one.
    for kernel in (loaded,) if name == "truncated" else (loaded, stored["object"]):
        assert_close(dense(kernel, stored["X"], stored["X"]), expected, atol=1e-12)
    if name not in CORRECTED:
        assert_close(expected, stored["gram"], atol=0.02 if name in SAMPLED else 1e-9)
