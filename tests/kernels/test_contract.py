"""One suite for every kernel under every kind of measure."""

import copy
import pickle
import unittest

import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch import kernels
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from torch import distributions

import botorch_spacefill as sf
from tests.embedding.helpers import assert_close, cube, dense, tensor

# Each takes the dimension and GPyTorch's options.
BOUNDED = {
    "product Matern 1/2": lambda d, **o: sf.ProductMaternKernel(0.5, **o),
    "product Matern 3/2": lambda d, **o: sf.ProductMaternKernel(1.5, **o),
    "product Matern 5/2": lambda d, **o: sf.ProductMaternKernel(2.5, d, **o),
    "radial Matern": lambda d, **o: sf.RadialMaternKernel(2.5, d, **o),
    "squared exponential": lambda d, **o: sf.SquaredExponentialKernel(d, **o),
    "multiquadric": lambda d, **o: sf.MultiquadricKernel(6, 1.0, **o),
    "projection": lambda d, **o: sf.MultiquadricKernel(2, 0.5, product=True, **o),
    "shifted inverse": lambda d, **o: sf.ShiftedInverseKernel(0.5, 0.7, **o),
    "triangular": lambda d, **o: sf.TriangularKernel(0.5, **o),
    "discrepancy": lambda d, **o: sf.DiscrepancyKernel("mixture", **o),
    "distance": lambda d, **o: sf.DistanceKernel(**o),
    "distance-induced": lambda d, **o: sf.DistanceInducedKernel(1.5, **o),
    "tensor": lambda d, active_dims=None, **o: sf.TensorProductKernel(
        *(kernels.MaternKernel(**o) for _ in range(d - 1)),
        sf.DistanceInducedKernel(),
        active_dims=active_dims,
    ),
    "reduced": lambda d, active_dims=None, **o: sf.ReducedKernel(
        kernels.RBFKernel(**o), cube(d), active_dims=active_dims
    ),
}
SINGULAR = {
    "Riesz": lambda d, **o: sf.RieszKernel(0.4, **o),
    "Riesz product": lambda d, **o: sf.RieszKernel(0.3, product=True, **o),
    "logarithmic": lambda d, **o: sf.LogarithmicKernel(**o),
    "logarithmic product": lambda d, **o: sf.LogarithmicKernel(product=True, **o),
}
KERNELS = BOUNDED | SINGULAR
MEASURES = {
    "box": lambda: sf.UniformMeasure([[0.1, 0.0], [0.9, 0.7]]),
    "Gaussian": lambda: sf.GaussianMeasure([0.4, 0.5], [0.04, 0.02]),
    "correlated": lambda: sf.GaussianMeasure([0.4, 0.5], [[0.04, 0.01], [0.01, 0.02]]),
    "discrete": lambda: sf.DiscreteMeasure([[0.1, 0.2], [0.7, 0.4], [0.5, 0.9]], [0.7, 0.5, -0.2]),
    "product": lambda: sf.ProductMeasure([[0.2], [0.8]], 0.35),
    "distribution": lambda: sf.ProductMeasure(distributions.Beta(2.0, 3.0), [[0.0], [0.7]]),
    "mixture": lambda: sf.MixtureMeasure([cube(2), [[0.6, 0.2], [0.6, 0.2]]], [0.75, 0.25]),
}
BATCH = torch.Size([2])


def make(name, d, **options):
    kernel = KERNELS[name](d, **options).double()
    for parameter in kernel.parameters():
        parameter.data += torch.rand_like(parameter) - 0.5
    return kernel


RADIAL = ["radial Matern", "distance", "distance-induced"]
SINGULAR_PRODUCTS = ["Riesz product", "logarithmic product"]
# The kernels that are not tried under each measure. A singular one has no energy under atoms or a
# sample, the discrepancy needs the unit cube, and a radial energy takes seconds under a Beta law.
LEFT_OUT = {
    "box": [],
    "Gaussian": ["discrepancy"],
    "correlated": ["discrepancy", *SINGULAR_PRODUCTS],
    "discrete": [*SINGULAR],
    "product": [*SINGULAR],
    "distribution": [*RADIAL, *SINGULAR],
    "mixture": [*SINGULAR],
}
assert {name for names in LEFT_OUT.values() for name in names} <= KERNELS.keys()
PAIRS = [(name, law) for name in KERNELS for law in MEASURES if name not in LEFT_OUT[law]]


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("name", "law"), PAIRS)
def test_integrals_of_every_pair(name, law):
    kernel, measure = make(name, 2, batch_shape=BATCH), MEASURES[law]()
    X = torch.rand(3, 1, 2, 2, dtype=torch.float64)

    def potential(X, kernel=kernel):
        return sf.potential(X, kernel, measure, num_samples=512)

    values, total = potential(X), sf.energy(kernel, measure, num_samples=512)
    assert values.shape == (3, 2, 2) and total.shape == (2,)
    assert potential(X[..., :0, :]).shape == (3, 2, 0)
    assert potential(X.float()).dtype == torch.float32
    assert_close(potential(X[2, 0], kernel[1]), values[2, 1], rtol=1e-9, atol=1e-12)

    # Plain averages of the kernel itself, to within their sampling error.
    first, second = measure.discretize(1024, seed=1), measure.discretize(256, seed=2)
    size = kernel(first.points[:256], second.points).to_dense().abs().mean().item()
    error = 0.03 * size
    assert_close(values[0], dense(kernel, X[0], first.points) @ first.weights, 0, error)
    average = dense(kernel, first.points, second.points) @ second.weights @ first.weights
    assert_close(total, average, rtol=0, atol=error)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize(("name", "law"), PAIRS)
def test_gradients_of_every_pair(name, law):
    kernel, measure = make(name, 2), MEASURES[law]()
    X = tensor([[0.5, 0.31], [0.95, 0.85]]).requires_grad_()
    parameters = tuple(kernel.parameters())

    def integrals(X, *_):  # gradcheck perturbs the parameters in place.
        values = sf.potential(X, kernel, measure, num_samples=32)
        return values + sf.energy(kernel, measure, num_samples=32) if parameters else values

    assert torch.autograd.gradcheck(integrals, (X, *parameters), fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("name", KERNELS)
def test_active_dims_copies_and_saved_state(name):
    kernel = make(name, 2, active_dims=[2, 0], batch_shape=BATCH)
    bounds, X = tensor([[0, 0.2, 0.1], [1, 0.3, 0.6]]), torch.rand(5, 3, dtype=torch.float64)
    plain = make(name, 2, batch_shape=BATCH)
    plain.load_state_dict({k: v for k, v in kernel.state_dict().items() if k != "active_dims"})
    expected = plain.potential(X[:, [2, 0]], bounds[:, [2, 0]])
    for twin in (kernel, copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert_close(twin.potential(X, bounds), expected, atol=1e-13)
        assert_close(twin.energy(bounds), plain.energy(bounds[:, [2, 0]]), atol=1e-13)
    assert_close(dense(kernel[1], X, X), dense(plain, X[:, [2, 0]], X[:, [2, 0]])[1], atol=1e-13)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("scaled", [False, True])
def test_batched_diagonals(name, scaled):
    kernel = make(name, 3, batch_shape=BATCH)
    kernel = kernels.ScaleKernel(kernel, batch_shape=BATCH).double() if scaled else kernel
    for shape in [(2, 7, 3), (4, 2, 7, 3)] + [(2, 3)] * (not scaled):
        X = torch.rand(shape, dtype=torch.float64)
        expected = dense(kernel, X, X).diagonal(dim1=-2, dim2=-1)
        assert_close(kernel(X, diag=True), expected, atol=1e-13)
        assert expected.isinf().all() if name in SINGULAR else expected.isfinite().all()


@pytest.mark.parametrize("name", [name for name in BOUNDED if name != "distance"])
def test_posterior_variance_of_a_model(name):
    X = torch.rand(2, 7, 3, dtype=torch.float64)
    kernel = kernels.ScaleKernel(make(name, 3, batch_shape=BATCH), batch_shape=BATCH)
    model = SingleTaskGP(X, X.sum(-1, keepdim=True), covar_module=kernel)
    posterior = model.posterior(torch.rand(4, 2, 7, 3, dtype=torch.float64))
    covariance = posterior.distribution.covariance_matrix
    assert (posterior.variance > 1e-9).all()
    assert_close(posterior.variance[..., 0], covariance.diagonal(dim1=-2, dim2=-1), rtol=1e-8)


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_of_the_gram_matrix(name):
    kernel = make(name, 2)
    X, Y = (torch.rand(3, 2, dtype=torch.float64, requires_grad=True) for _ in range(2))
    inputs = (X, Y, *kernel.parameters())
    assert torch.autograd.gradcheck(
        lambda X, Y, *_: kernel(X, Y).to_dense(), inputs, fast_mode=True
    )
    repeated = tensor([[0.3, 0.3], [0.3, 0.3], [0.8, 0.1]]).requires_grad_()
    gram = kernel(repeated).to_dense()
    assert torch.autograd.grad(gram[gram.isfinite()].sum(), repeated)[0].isfinite().all()


def gpytorch_suite(factory):
    class Suite(unittest.TestCase, BaseKernelTestCase):
        def create_kernel_no_ard(self, **options):
            return factory(None, **options)

        def create_kernel_ard(self, num_dims, **options):
            return factory(num_dims, **options)

        def create_data_no_batch(self):
            return torch.rand(50, 10)

        def create_data_single_batch(self):
            return torch.rand(2, 3, 2)

        def create_data_double_batch(self):
            return torch.rand(3, 2, 50, 2)

    return Suite


def sized_suite(factory):
    """For kernels of one dimension, which the suite's tests of active_dims would vary."""

    class Suite(gpytorch_suite(lambda _, **options: factory(2, **options))):
        test_active_dims_list = test_active_dims_range = None

        def create_data_no_batch(self):
            return torch.rand(50, 2)

    return Suite


for _name, _factory in KERNELS.items():
    _suite = sized_suite if _name in ("tensor", "reduced") else gpytorch_suite
    globals()[f"TestGPyTorch {_name}"] = _suite(_factory)


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
@pytest.mark.parametrize("lengthscale", [1e-9, 6.0])
def test_large_product_matern_matrices_match_stock_factors(nu, lengthscale):
    X = torch.rand(2, 100, 40, dtype=torch.float64)
    factor = kernels.MaternKernel(nu).double()
    factor.lengthscale = tensor(lengthscale)
    expected = dense(factor, *[X.mT[..., None]] * 2).prod(1) if lengthscale > 1 else torch.eye(100)
    for tracked in (False, True):
        with torch.set_grad_enabled(tracked):
            values = dense(sf.ProductMaternKernel(nu, lengthscale=lengthscale), X, X)
        assert_close(values, expected.expand(2, -1, -1), rtol=1e-6)
