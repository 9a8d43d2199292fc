"""A kernel is what its own call gives, whatever class it descends from."""

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models.kernels import InfiniteWidthBNNKernel
from gpytorch import kernels

import botorch_spacefill as sf
from botorch_spacefill.embedding._registry import REGISTERED
from tests.embedding.helpers import assert_close, cube, dense, tensor
from tests.quadrature.dense import gauss_grid

BOUNDS, POINTS = tensor([[0.0], [5.0]]), tensor([[0.3], [2.0], [4.9]])


class SineDistance(kernels.RBFKernel):
    def covar_dist(self, x1, x2, **options):
        return super().covar_dist(x1.sin(), x2.sin(), **options)


class SineCall(kernels.RBFKernel):
    def __call__(self, x1, x2=None, **options):
        return super().__call__(x1.sin(), None if x2 is None else x2.sin(), **options)


class FarOnly(kernels.MaternKernel):
    """It differs from its parent only where no probe near the origin would look."""

    def forward(self, x1, x2, **options):
        return super().forward(x1 + (x1 - 4).relu() ** 4, x2 + (x2 - 4).relu() ** 4, **options)


class Doubled(sf.ProductMaternKernel):
    def forward(self, x1, x2, **options):
        return 2 * super().forward(x1, x2, **options)


class NoDiagonal(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **options):
        if diag:
            raise NotImplementedError
        return (x1 - x2.T).cos()


def patched():
    kernel = kernels.RBFKernel()
    kernel.forward = lambda x1, x2, **options: kernels.RBFKernel.forward(
        kernel, x1 / 2, x2 / 2, **options
    )
    return kernel


LOOKALIKES = {
    "covar_dist": SineDistance,
    "call": SineCall,
    "call in a sum": lambda: SineCall() + kernels.RBFKernel(),
    "call under a scale": lambda: kernels.ScaleKernel(SineCall()),
    "call in a tensor product": lambda: sf.TensorProductKernel(SineCall()),
    "far only": FarOnly,
    "super().forward": Doubled,
    "reduced": lambda: Doubled().reduced([[1.0], [2.0]]),
    "patched": patched,
    "diagonal of one argument": InfiniteWidthBNNKernel,
    "no diagonal": NoDiagonal,
}


@pytest.mark.parametrize("name", LOOKALIKES)
def test_integrals_are_those_of_the_kernels_own_call(name):
    kernel = LOOKALIKES[name]().double()
    nodes, weights = gauss_grid(BOUNDS, 60, torch.cat([POINTS, tensor([[1.0], [4.0]])]))
    expected = dense(kernel, POINTS, nodes) @ weights
    assert_close(sf.potential(POINTS, kernel, BOUNDS), expected, rtol=1e-6)
    assert_close(sf.energy(kernel, BOUNDS), dense(kernel, nodes, nodes) @ weights @ weights, 1e-5)


def test_a_subclass_that_keeps_the_formula_stays_exact():
    class Tied(kernels.RBFKernel):
        lengthscale = property(lambda self: tensor([[0.3]]))

    assert sf.embedding_method(Tied(), cube(2)) == "exact"
    assert_close(
        sf.energy(Tied(), cube(2)), sf.SquaredExponentialKernel(lengthscale=0.3).energy(cube(2))
    )


def test_a_subclass_may_wrap_our_forward():
    X, kernel, parent = (
        torch.rand(4, 2).double(),
        Doubled(lengthscale=0.4),
        sf.ProductMaternKernel(lengthscale=0.4),
    )
    assert_close(dense(kernel, X, X), 2 * dense(parent, X, X))
    assert_close(kernel(X, diag=True), [2.0] * 4)
    assert_close(sf.energy(kernel, cube(2), num_samples=2048), 2 * parent.energy(cube(2)), 1e-4)

    class Wrapped(sf.RieszKernel):
        def forward(self, x1, x2, **options):
            return super().forward(x1, x2, **options)

    potential = sf.potential([[0.3]], Wrapped(0.2), cube(1), num_samples=2**14)
    assert_close(potential, [(0.3**0.8 + 0.7**0.8) / 0.8], rtol=1e-3)
    with pytest.raises(UnsupportedError, match="singular kernel Wrapped"):
        sf.squared_mmd(X, Wrapped(), cube(2).flip(1))


@pytest.mark.parametrize("bounds", [[[0, 0], [1, 2]], [[0, 7], [1, 7]]])
def test_an_index_kernel_needs_its_codes(bounds):
    kernel = kernels.RBFKernel(active_dims=[0]) * kernels.IndexKernel(3, active_dims=[1])
    for call in (sf.potential, sf.imspe, sf.quadrature_rule):
        with pytest.raises(UnsupportedError, match=r"IndexKernel.*cat_dims"):
            call([[0.5, 1.0]], kernel, bounds)
    space = sf.DesignSpace([[0, 0], [1, 2]], cat_dims={1: [0, 1, 2]})
    expected = (
        sf.energy(kernel.kernels[0], cube(1))
        * kernel.kernels[1].double().covar_matrix.to_dense().mean()
    )
    assert_close(sf.energy(kernel, space), expected)


@pytest.mark.parametrize(
    "kernel", [kernels.RFFKernel(8), kernels.GridInterpolationKernel(kernels.RBFKernel(), 16, 1)]
)
def test_a_kernel_that_a_call_would_change_is_refused(kernel):
    with pytest.raises(UnsupportedError, match=type(kernel).__name__):
        sf.energy(kernel, cube(1))


@pytest.fixture
def _forget_rules():
    yield
    REGISTERED.pop(kernels.RBFKernel)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("_forget_rules")
def test_a_registered_rule_leaves_other_pairs_alone():
    X, kernel = torch.rand(5, 2).double(), kernels.ScaleKernel(kernels.RBFKernel()).double()

    def results():
        return [
            sf.imspe(X, kernel, cube(2)),
            sf.energy(kernel * kernels.MaternKernel(), cube(2)),
            sf.quadrature_rule(X, kernel, cube(2), functions="linear").weights,
            sf.herding(kernel, cube(2), 3, seed=0).trace,
            sf.SpectralModel(kernel, cube(2), 3).eigenvalues,
        ]

    before = results()
    rule = {"potential": lambda X, *_: X[..., 0] * 0 + 5, "energy": lambda *_: tensor(5.0)}
    sf.register_embedding(kernels.RBFKernel, sf.GaussianMeasure, **rule)
    assert all(map(torch.equal, before, results()))
    normal = sf.GaussianMeasure([0.0, 0.0], [1.0, 1.0])
    mixture = sf.MixtureMeasure([normal, cube(2)], [0.5, 0.5])
    expected = (5 * kernel.outputscale + sf.potential(X, kernel, cube(2))) / 2
    assert_close(sf.potential(X, kernel, mixture), expected)
