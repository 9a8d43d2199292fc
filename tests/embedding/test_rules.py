"""Each rule against brute-force quadrature of the kernel as GPyTorch evaluates it."""

import warnings

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import NumericsWarning
from botorch.models import MixedSingleTaskGP
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from torch import distributions

import botorch_spacefill as sf
from tests.embedding.helpers import assert_close, cube, dense, gauss, graded, grid, stock, tensor

BOX = tensor([[-1, 0.5], [2, 3]])
POINTS = tensor([[0.3, 1.1], [-1.0, 3.0], [2.6, 3.4]])


def rational_quadratic(alpha, lengthscale):
    kernel = stock(kernels.RQKernel, lengthscale)
    kernel.alpha = tensor(alpha)
    return kernel


def radial_kernels(lengthscale):
    matern = [stock(kernels.MaternKernel, lengthscale, nu=nu) for nu in (0.5, 1.5, 2.5)]
    return matern + [rational_quadratic(alpha, lengthscale) for alpha in (0.01, 0.7, 300)]


RADIAL = [*radial_kernels([0.7, 1.3]), sf.DistanceKernel(1.5), sf.MultiquadricKernel(3, 0.2)]


@pytest.mark.parametrize("kernel", RADIAL)
def test_radial_kernels_on_a_box(kernel):
    assert sf.embedding_method(kernel, BOX) == "exact"
    for x in POINTS:
        Y, weights = grid(*(graded(*BOX[:, j].tolist(), x[j].item()) for j in range(2)))
        expected = dense(kernel, x[None], Y) @ weights / 7.5
        assert_close(sf.potential(x[None], kernel, BOX), expected, rtol=1e-11)
    # The difference of two uniform points has a tent for its density.
    Z, weights = grid(graded(0, 3, 0), graded(0, 2.5, 0))
    weights = weights * (3 - Z[:, 0]) * (2.5 - Z[:, 1]) * 4 / 7.5**2
    assert_close(sf.energy(kernel, BOX), dense(kernel, 0 * Z[:1], Z)[0] @ weights, rtol=1e-11)


@pytest.mark.parametrize("kernel", [*RADIAL, stock(kernels.RBFKernel, [0.7, 1.3])])
@pytest.mark.parametrize("correlation", [0.0, 0.3])
def test_radial_kernels_under_a_gaussian(kernel, correlation):
    mean, covariance = tensor([0.4, 1.6]), tensor([[0.6, correlation], [correlation, 0.35]])
    law = distributions.MultivariateNormal(mean, covariance)
    assert sf.embedding_method(kernel, law) == "exact"
    Z, weights = grid(graded(-10, 10, 0), graded(-8, 8, 0))
    values = dense(kernel, 0 * Z[:1], Z)[0] * weights
    expected = law.log_prob(POINTS[:2, None] + Z).exp() @ values
    assert_close(sf.potential(POINTS[:2], kernel, law), expected, rtol=1e-10)
    other = sf.GaussianMeasure([0.0, 1.0], [0.2, 0.3])
    for second, centre, spread in [(None, mean, covariance), (other, *other._moments())]:
        difference = distributions.MultivariateNormal(mean - centre, covariance + spread)
        expected = difference.log_prob(Z).exp() @ values
        assert_close(sf.energy(kernel, law, second), expected, rtol=1e-10)


@pytest.mark.parametrize("d", [10, 50])
@pytest.mark.parametrize("normal", [False, True])
def test_radial_kernels_in_high_dimension(d, normal):
    measure = sf.GaussianMeasure([0.5] * d, [0.1] * d) if normal else sf.UniformMeasure(cube(d))
    pairs = torch.stack([sf.ProductMeasure(measure, measure).sample(2048, s) for s in range(8)])
    Y, Z = pairs.split(d, -1)
    x = torch.rand(1, d, dtype=torch.float64)
    for kernel in [*radial_kernels(np.linspace(0.2, 0.6, d) * d**0.5), sf.DistanceKernel()]:
        for exact, estimates in [
            (sf.potential(x, kernel, measure), dense(kernel, x.expand(8, 1, d), Y).mean((1, 2))),
            (sf.energy(kernel, measure), kernel(Y, Z, diag=True).mean(1)),
        ]:
            error = estimates.std() / 8**0.5
            assert (exact - estimates.mean()).abs() < 5 * error < 0.02 * exact.abs()


def test_singular_radial_kernels_in_the_square():
    inverse = 4 * np.arcsinh(1) - 4 * (2**0.5 - 1) / 3
    logarithm = 25 / 12 - (np.pi + np.log(2)) / 3
    assert_close(sf.RieszKernel(1).energy(cube(2)), inverse)
    assert_close(sf.LogarithmicKernel().energy(cube(2)), logarithm)
    at_corner_and_centre = sf.RieszKernel(1).potential([[0, 0], [0.5, 0.5]], cube(2))
    assert_close(at_corner_and_centre, [2 * np.arcsinh(1), 4 * np.arcsinh(1)])


def shaken(kernel):
    for parameter in kernel.double().parameters():
        parameter.data += 0.3 * torch.rand_like(parameter)
    return kernel


BATCH = torch.Size([2])
TREES = {
    "overlap": lambda: kernels.RBFKernel(ard_num_dims=2) * kernels.RBFKernel(active_dims=[1]),
    "linear": lambda: kernels.LinearKernel(ard_num_dims=2) + kernels.ConstantKernel(),
    "linear times": lambda: kernels.LinearKernel() * kernels.RBFKernel(),
    "radial times": lambda: kernels.RQKernel() * kernels.RBFKernel(active_dims=[0]),
    "two radial": lambda: kernels.RQKernel(batch_shape=BATCH) * sf.MultiquadricKernel(20, 40.0),
    "reversed": lambda: kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=2, active_dims=[1, 0])),
    "nested": lambda: kernels.ScaleKernel(
        kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1]), batch_shape=BATCH)
        + kernels.RQKernel(batch_shape=BATCH, ard_num_dims=2)
    ),
    "periodic": lambda: stock(kernels.PeriodicKernel, [9.0, 20.0]),
    "unknown factor": lambda: sf.TensorProductKernel(
        kernels.PolynomialKernel(3), kernels.RBFKernel()
    ),
}


# How many Gauss nodes each needs along an axis, and whether a dense energy on those is affordable.
ORDERS = dict.fromkeys(TREES, (40, True)) | {"periodic": (90, False), "two radial": (40, False)}


@pytest.mark.parametrize("name", ORDERS)
def test_trees_of_stock_kernels(name):
    kernel, (order, with_energy) = shaken(TREES[name]()), ORDERS[name]
    Y, weights = grid(gauss(BOX[:, 0].numpy(), order), gauss(BOX[:, 1].numpy(), order))
    weights = weights / weights.sum()
    assert sf.embedding_method(kernel, BOX) != "sampled"
    assert_close(sf.potential(POINTS, kernel, BOX), dense(kernel, POINTS, Y) @ weights, 1e-9)
    if with_energy:
        assert_close(sf.energy(kernel, BOX), dense(kernel, Y, Y) @ weights @ weights, 1e-9)


def test_the_kernel_of_a_mixed_model():
    X = torch.cat([torch.rand(9, 1), torch.randint(3, (9, 1)), torch.rand(9, 1)], 1).double()
    kernel = shaken(MixedSingleTaskGP(X, X.sum(1, keepdim=True), cat_dims=[1]).covar_module)
    levels = distributions.Categorical(tensor([0.2, 0.3, 0.5]))
    measure = sf.ProductMeasure(cube(1), levels, cube(1))
    Y, weights = grid(gauss([0, 1]), (tensor([0, 1, 2]), levels.probs), gauss([0, 1]))
    assert sf.embedding_method(kernel, measure) == "exact"
    assert_close(sf.potential(X, kernel, measure), dense(kernel, X, Y) @ weights)
    assert_close(sf.energy(kernel, measure), dense(kernel, Y, Y) @ weights @ weights)


@pytest.mark.parametrize(
    "kernel", [rational_quadratic(2.0, [0.7, 1.3]), stock(kernels.RBFKernel, 1.0)]
)
def test_signed_mixture_of_unlike_measures(kernel):
    nodes, weights = gauss([-7, 0, 7], 30)
    normal = (nodes * 0.5 + 1, weights * tensor(stats.norm.pdf(nodes)))
    unit, point = gauss([0, 1], 16), (tensor([0.25]), tensor([1.0]))
    parts = [
        (cube(2), grid(unit, unit)),
        (sf.ProductMeasure(distributions.Normal(1.0, 0.5), 0.25), grid(normal, point)),
        (cube(2) * 0.5 + 0.25, grid(*[(unit[0] / 2 + 0.25, unit[1])] * 2)),
        (sf.DiscreteMeasure(POINTS, [1, -2, 0.5]), (POINTS, tensor([1, -2, 0.5]))),
    ]
    shares = [1.0, -0.5, 2.0, 0.3]
    measure = sf.MixtureMeasure([part for part, _ in parts], shares)
    Y = torch.cat([rule[0] for _, rule in parts])
    weights = torch.cat([share * rule[1] for share, (_, rule) in zip(shares, parts, strict=True)])
    assert_close(sf.potential(POINTS, kernel, measure), dense(kernel, POINTS, Y) @ weights, 1e-10)
    assert_close(sf.energy(kernel, measure), dense(kernel, Y, Y) @ weights @ weights, 1e-10)


LAWS = [
    (distributions.Beta(2.0, 5.0), stats.beta(2, 5)),
    (distributions.Beta(0.5, 0.25), stats.beta(0.5, 0.25)),
    (distributions.Gamma(0.25, 2.0), stats.gamma(0.25, scale=0.5)),
    (distributions.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    (distributions.StudentT(3.0), stats.t(3)),
    (distributions.Cauchy(1.0, 2.0), stats.cauchy(1, 2)),
    (distributions.Laplace(1.0, 2.0), stats.laplace(1, 2)),
    (distributions.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
    (
        distributions.TransformedDistribution(
            distributions.Beta(0.5, 2.0), [distributions.AffineTransform(1.0, 3.0)]
        ),
        stats.beta(0.5, 2, loc=1, scale=3),
    ),
]


@pytest.mark.filterwarnings("ignore:.*Root finding evaluation exceeded")
@pytest.mark.parametrize(("law", "reference"), LAWS, ids=lambda law: type(law).__name__)
def test_any_distribution_on_the_line(law, reference):
    kernel = sf.ProductMaternKernel(0.5, lengthscale=0.4)
    assert sf.embedding_method(kernel, law) == "quadrature"
    for x in (0.3, 1.0, -2.0):
        # SciPy integrates over the probability, so it never meets the poles of the density.
        cuts = np.unique([0, reference.cdf(x), 0.5, 1])
        expected = integrate.tanhsinh(
            lambda u, x=x: np.exp(-abs(x - reference.ppf(u)) / 0.4), cuts[:-1], cuts[1:], minlevel=6
        ).integral.sum()
        assert_close(kernel.potential([[x]], law), [expected], rtol=1e-9)


def test_energies_under_distributions():
    # The difference of two exponential points has Laplace's law.
    kernel = sf.ProductMaternKernel(0.5, lengthscale=0.25)
    assert_close(kernel.energy(distributions.Exponential(tensor(2))), 2 / (2 + 4), rtol=1e-10)
    assert_close(sf.DistanceKernel().energy(distributions.Exponential(tensor(2))), -0.5, rtol=1e-10)
    assert_close(sf.RieszKernel(0.5).energy(distributions.Exponential(tensor(1))), np.pi**0.5, 1e-9)
    Y, weights = grid(gauss([0, 1], 30), gauss([0, 1], 30))
    law = distributions.Beta(tensor([2, 3]), tensor([5, 1]))
    weights, radial = weights * law.log_prob(Y).sum(1).exp(), rational_quadratic(3.0, 0.7)
    assert_close(sf.energy(radial, law), dense(radial, Y, Y) @ weights @ weights, 1e-10)


def test_quadrature_says_when_it_falls_short():
    kernel = stock(kernels.PeriodicKernel, 0.01)
    kernel.period_length = tensor(0.003)
    with pytest.warns(NumericsWarning, match="relative accuracy"):
        sf.potential([[0.3]], kernel, cube(1))


def test_sampling_is_announced_and_sized():
    kernel, X = kernels.PolynomialKernel(2).double(), POINTS
    Y, weights = grid(gauss([0, 1]), gauss([0, 1]))
    expected = dense(kernel, X, Y) @ weights
    assert sf.embedding_method(kernel, cube(2)) == "sampled"
    state = torch.get_rng_state()
    with pytest.warns(NumericsWarning, match="PolynomialKernel.*4096 sampled points"):
        assert_close(sf.potential(X, kernel, cube(2)), expected, rtol=1e-4)
    with warnings.catch_warnings(action="error", category=NumericsWarning):
        rough = sf.potential(X, kernel, cube(2), num_samples=16)
        assert torch.equal(rough, sf.potential(X, kernel, cube(2), num_samples=16))
    assert 1e-4 < (rough / expected - 1).abs().max() < 0.2
    assert torch.equal(state, torch.get_rng_state())


@given(st.integers(0, 10**6), st.integers(1, 40))
def test_sampled_integrals_never_make_a_variance_negative(seed, size):
    # One exact term and one sampled: the case in which mixing the two goes wrong.
    kernel = kernels.RBFKernel() + kernels.PiecewisePolynomialKernel(q=1)
    X = sf.UniformMeasure(cube(2)).sample(24, seed)
    mean = sf.potential(X, kernel, cube(2), num_samples=size)
    explained = mean @ torch.linalg.solve(dense(kernel.double(), X, X), mean)
    assert sf.energy(kernel, cube(2), num_samples=size) - explained > 0


def test_a_subclass_with_another_formula_is_not_misread():
    class Doubled(kernels.RBFKernel):
        def forward(self, x1, x2, **params):
            return 2 * super().forward(x1, x2, **params)

    expected = 2 * sf.energy(kernels.RBFKernel().double(), cube(1))
    assert_close(sf.energy(Doubled().double(), cube(1)), expected, rtol=1e-10)


def test_a_registered_rule_serves_inside_trees():
    class Cosine(sf.EmbeddedKernel):
        def forward(self, x1, x2, diag=False, **params):
            left, right = x1.sum(-1), x2.sum(-1)
            return (left - right if diag else left[..., None] - right[..., None, :]).cos()

    def damping(measure):
        return (-measure.covariance.sum() / 2).exp()

    kernel = kernels.ScaleKernel(Cosine(active_dims=[0, 2])).double()
    kernel = kernel * stock(kernels.RBFKernel, 2.0, active_dims=[1])
    measure, X = sf.GaussianMeasure([0.1, 0.2, 0.3], [0.2, 0.5, 0.1]), torch.rand(4, 3).double()
    assert sf.embedding_method(kernel, measure) == "sampled"
    sampled = sf.potential(X, kernel, measure, num_samples=2**14)
    sampled_energy = sf.energy(kernel, measure, num_samples=1024)
    sf.register_embedding(
        Cosine,
        sf.GaussianMeasure,
        potential=lambda X, kernel, measure: (X - measure.mean).sum(-1).cos() * damping(measure),
        energy=lambda kernel, measure: damping(measure) ** 2,
    )
    assert sf.embedding_method(kernel, measure) == "exact"
    assert sf.embedding_method(kernel, cube(3)) == "sampled"
    assert_close(sf.potential(X, kernel, measure), sampled, rtol=1e-3)
    assert_close(sf.energy(kernel, measure), sampled_energy, rtol=1e-2)


@pytest.mark.parametrize(("width", "origin"), [(1e-15, 0.0), (1e15, 0.0), (1.0, 2.0**30)])
@pytest.mark.parametrize("kind", [sf.ProductMaternKernel, sf.RadialMaternKernel, sf.DistanceKernel])
def test_units_do_not_matter(kind, width, origin):
    X, bounds = tensor([[0.25, 0.5], [1.5, 0.125]]), cube(2) * width + origin
    if kind is sf.DistanceKernel:
        unit, scaled, factor = kind(), kind(), width
    else:
        unit, scaled, factor = kind(lengthscale=0.3), kind(lengthscale=0.3 * width), 1
    assert_close(scaled.potential(X * width + origin, bounds) / factor, unit.potential(X, cube(2)))
    assert_close(scaled.energy(bounds) / factor, unit.energy(cube(2)))


def test_blocks_give_the_same_values_and_gradients():
    kernel = sf.RadialMaternKernel(lengthscale=0.4)
    X = torch.rand(3000, 3, dtype=torch.float64, requires_grad=True)
    Y, shares = X[:1500] ** 2, torch.rand(3000, dtype=torch.float64)
    blocked = kernel.potential(X, sf.DiscreteMeasure(Y)) @ shares
    whole = kernel(X, Y).to_dense().mean(1) @ shares
    inputs = [X, Y, kernel.raw_lengthscale]
    assert_close(blocked, whole)
    for ours, theirs in zip(
        *(torch.autograd.grad(v, inputs, retain_graph=True) for v in (blocked, whole)), strict=True
    ):
        assert_close(ours, theirs, atol=1e-13)


ATOMS = sf.DiscreteMeasure(POINTS)


@pytest.mark.parametrize(
    ("kernel", "measure", "error", "message"),
    [
        (sf.RieszKernel(2), cube(2), InputDataError, "infinite.*MultiquadricKernel"),
        (sf.RieszKernel(1, product=True), cube(2), InputDataError, "infinite"),
        (sf.RieszKernel(1), [[0, 1], [1, 1]], InputDataError, "infinite"),
        (sf.LogarithmicKernel(), ATOMS, InputDataError, "LogarithmicKernel is infinite"),
        (sf.DistanceKernel(), distributions.Cauchy(0.0, 1.0), UnsupportedError, "infinite energy"),
        (sf.DiscrepancyKernel(), BOX, InputDataError, "unit cube"),
        (kernels.RBFKernel(ard_num_dims=3), BOX, BotorchTensorDimensionError, "ard_num_dims=3"),
        (kernels.RBFKernel(active_dims=[2]), BOX, BotorchTensorDimensionError, "active_dims"),
        (sf.DistanceKernel().reduced(cube(3)), BOX, BotorchTensorDimensionError, "dimension 3"),
        (kernels.MultitaskKernel(kernels.RBFKernel(), 2), BOX, UnsupportedError, "outputs"),
        (BOX, kernels.RBFKernel(), InputDataError, "then the kernel"),
        ("rbf", BOX, TypeError, "GPyTorch Kernel"),
    ],
)
def test_refusals_name_the_cause(kernel, measure, error, message):
    with pytest.raises(error, match=message):
        sf.energy(kernel, measure)


@pytest.mark.parametrize(
    ("X", "message"),
    [
        ([[0.0, np.nan]], "NaN"),
        ([[0.0, np.inf]], "infinite"),
        ([0.0, 1.0], "n x d"),
        ([[0.0]], "dimension 2"),
        ([["a", "b"]], "real numbers"),
        (torch.zeros(3, 1, 2), "do not broadcast"),
        (torch.zeros(1, 2).expand(10**9, 2), "limit"),
    ],
)
def test_bad_points_are_refused(X, message):
    with pytest.raises((InputDataError, BotorchTensorDimensionError, ValueError), match=message):
        sf.potential(X, kernels.RBFKernel(batch_shape=BATCH), BOX)


def test_a_distant_point_costs_the_others_no_accuracy():
    X = [[1e9, 0.5], [0.5, 0.5], [1e4, 0.5], [0.0, 0.0]]
    corner = (2**0.5 + np.arcsinh(1)) / 3
    expected = [1e9 - 0.5, corner / 2, 9999.5 + 1 / (24 * 9999.5), corner]
    assert_close(-sf.DistanceKernel().potential(X, cube(2)), expected)


def test_gaussian_factors_merge_under_a_correlated_law():
    law = sf.GaussianMeasure([0, 1], [[1, 0.5], [0.5, 2]])
    factors = sf.TensorProductKernel(stock(kernels.RBFKernel, 0.7), stock(kernels.RBFKernel, 1.3))
    assert_close(factors.energy(law), sf.energy(stock(kernels.RBFKernel, [0.7, 1.3]), law))


@pytest.mark.parametrize("kernel", [kernels.RBFKernel(), sf.DistanceKernel(), sf.RieszKernel()])
def test_overflow_is_refused(kernel):
    with pytest.raises((InputDataError, RuntimeError), match="overflow"):
        sf.potential([[1e200, 0.0]], kernel, cube(2))


def test_recomputed_blocks_nest(monkeypatch):
    base = sf.RadialMaternKernel(lengthscale=0.4)
    kernel = kernels.ScaleKernel(base.reduced(cube(2))).double()
    X = torch.rand(5, 2, dtype=torch.float64, requires_grad=True)
    measure = sf.ProductMeasure(cube(1), sf.DiscreteMeasure([[0.2], [0.7]]))

    def gradients():
        total = sf.potential(X, kernel, measure).square().sum() + sf.energy(kernel, ATOMS)
        return torch.autograd.grad(total, [X, *kernel.parameters()])

    expected = gradients()
    monkeypatch.setattr("botorch_spacefill._utils.blocks.BLOCK", 4)
    monkeypatch.setattr("botorch_spacefill._utils.blocks.LARGEST_GRAPH", 0)
    for ours, theirs in zip(gradients(), expected, strict=True):
        assert_close(ours, theirs, rtol=1e-10, atol=1e-14)
