"""Every distribution of the hosts agrees with its own samples, or is refused by name."""

import copy
import inspect
import pickle

import pytest
import torch
from botorch.utils.probability import TruncatedMultivariateNormal
from gpytorch import priors
from gpytorch.kernels import RBFKernel
from torch import distributions

import botorch_spacefill as sf
from tests.hosts.classes import agrees_or_is_named, build, subclasses

pytestmark = pytest.mark.filterwarnings("ignore")

KINDS = subclasses(
    distributions.Distribution,
    "torch.distributions",
    "gpytorch.priors",
    "botorch.utils.probability",
)
UNBUILT = dict.fromkeys(["Distribution", "ExponentialFamily", "Prior"], "It is abstract.")
REFUSED = dict.fromkeys(
    [
        *("LKJCholesky", "LKJCholeskyFactorPrior", "LKJCovariancePrior", "LKJPrior"),
        *("Wishart", "WishartPrior", "InverseWishartPrior"),
    ],
    "Its samples are matrices.",
)
# Those whose one point is a vector. Each of the others is also tried as a batch of two.
VECTORS = {
    *("Dirichlet", "ExpRelaxedCategorical", "Independent", "LogisticNormal", "Multinomial"),
    *("LowRankMultivariateNormal", "MultivariateNormal", "MultivariateNormalPrior"),
    *("OneHotCategorical", "OneHotCategoricalStraightThrough", "RelaxedOneHotCategorical"),
    *("TruncatedMultivariateNormal", "UnifiedSkewNormal"),
}


def make(kind, batched, dtype):
    name = kind.__name__

    def tensor(values):
        return torch.tensor(values, dtype=dtype)

    def number(value):
        return lambda: tensor([value, 1.5 * value] if batched or name in VECTORS else value)

    def truncated():
        return TruncatedMultivariateNormal(tensor([0.0, 0.5]), matrix, bounds=limits)

    matrix, limits = tensor([[1.0, 0.4], [0.4, 0.8]]), tensor([[0.0, 3.0], [-1.0, 1.0]])
    shares = tensor([[0.2, 0.8], [0.5, 0.5]] if batched else [0.2, 0.8])
    arguments = {
        **dict.fromkeys(["loc", "low", "a"], number(0.3)),
        **dict.fromkeys(["scale", "temperature", "cov_diag"], number(0.6)),
        **dict.fromkeys(["concentration", "concentration1", "rate", "high", "b"], number(1.4)),
        **dict.fromkeys(["concentration0", "df", "df1", "df2", "alpha"], number(3.0)),
        **dict.fromkeys(["dim", "n"], lambda: 2),
        "base_distribution": lambda: distributions.Gamma(number(2.0)(), 1.0),
        "component_distribution": lambda: distributions.Gamma(4 * shares, 1.0),
        "cov_factor": lambda: tensor([[1.0], [-0.5]]),
        "cross_covariance_matrix": lambda: 0.4 * matrix,
        "eta": lambda: 1.5,
        "gauss": lambda: distributions.MultivariateNormal(tensor([1.0, 0.0]), matrix),
        "K": lambda: matrix,
        "mixture_distribution": lambda: distributions.Categorical(shares),
        "nu": lambda: 3,
        "reinterpreted_batch_ndims": lambda: 1,
        "sd_prior": lambda: priors.GammaPrior(2.0, 2.0),
        "total_count": number(4.0),
        "transforms": lambda: [distributions.PowerTransform(tensor(0.5))],
        "trunc": truncated,
    }
    choices = "Categorical" in name or kind is distributions.Multinomial
    optional = {"probs": shares if choices else number(0.3)(), "covariance_matrix": matrix}
    parameters = inspect.signature(kind.__init__).parameters
    options = {key: value for key, value in optional.items() if key in parameters}
    options |= {
        "Binomial": {"total_count": 4},
        "Multinomial": {"total_count": 4},
        "TruncatedMultivariateNormal": {"bounds": limits},
    }.get(name, {})
    return build(kind, arguments, **options)


def draws(distribution):
    if isinstance(distribution, priors.HorseshoePrior):  # One call shares one local scale.
        return distribution.expand((8000, *distribution.batch_shape)).sample()
    return distribution.sample(torch.Size([8000]))


SINGLE = {*VECTORS, *REFUSED}
CASES = [
    (n, b) for n in KINDS if n not in UNBUILT for b in (False, True) if not b or n not in SINGLE
]


@pytest.mark.sweep(batched=False)
@pytest.mark.parametrize(("name", "batched"), CASES)
def test_distribution(name, batched):
    # Each class meets both dtypes, unless it has only one case.
    distribution = make(KINDS[name], batched, torch.float64 if batched else torch.float32)
    kernel = RBFKernel().double().requires_grad_(False)

    def compare():
        state = torch.get_rng_state()
        measure = sf.ProductMeasure(distribution)
        ours, design = measure.sample(2048, seed=0).double(), sf.draw_design(measure, 2, seed=0)
        potential = sf.potential(ours[:5], kernel, measure, num_samples=2048)
        energy = sf.energy(kernel, measure, num_samples=2048)
        assert torch.equal(state, torch.get_rng_state())

        own = draws(distribution).reshape(8000, -1).double()
        expected = kernel(ours[:5], own).to_dense().mean(1)
        torch.testing.assert_close(potential, expected, rtol=0, atol=0.04)
        pairs = kernel(own[:4000], own[4000:], diag=True).mean()
        assert energy.item() == pytest.approx(pairs.item(), abs=0.04)
        # Each column's distribution function, just past some of our points.
        marks = ours[:64] + 1e-6
        shares = [(points[:, None] <= marks).double().mean(0) for points in (ours, own)]
        assert (shares[0] - shares[1]).abs().max() < 0.06
        assert (design >= own.amin(0) - 1e-6).all() and (design <= own.amax(0) + 1e-6).all()
        for twin in (copy.deepcopy(measure), pickle.loads(pickle.dumps(measure))):
            assert torch.equal(twin.sample(16, seed=1), measure.sample(16, seed=1))

    agrees_or_is_named(compare, KINDS[name], REFUSED)


def test_the_lists_name_real_classes():
    assert {*UNBUILT, *REFUSED, *VECTORS} <= KINDS.keys() and len(KINDS) > 50
