"""A gradient is right or the call raises: at any size, for leaves and for other tensors."""

import math

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import Warp
from botorch.utils.probability import TruncatedMultivariateNormal
from gpytorch import kernels, priors
from torch import distributions
from torch.testing import assert_close

import botorch_spacefill as sf
from botorch_spacefill._utils import blocks
from botorch_spacefill.criteria import _mmd
from botorch_spacefill.embedding._integrators import products
from tests.embedding.helpers import cube, tensor
from tests.quadrature.dense import points

pytestmark = pytest.mark.filterwarnings("ignore::botorch.exceptions.BotorchWarning")

X = points(5, 2)
ZERO, ONE = tensor(0.0), tensor(1.0)


def beside_interval(law):
    return sf.ProductMeasure(law, cube(1))


def correlation(t):
    return torch.eye(2) + (1 - torch.eye(2)) * (t - 0.5)


# Measures as functions of a number near 0.5, for which the gradient must exist.
FOLLOWED = {
    "box": lambda t: cube(2) * t,
    "variances": lambda t: sf.GaussianMeasure([0.2, 0.4], t * tensor([1.0, 0.3])),
    "one held": lambda t: sf.GaussianMeasure([0.2, 0.4], t * tensor([1.0, 0.0])),
    "no correlation yet": lambda t: sf.GaussianMeasure([0.2, 0.4], correlation(t)),
    "points": lambda t: sf.DiscreteMeasure(X[:3] * t, [0.2, 0.3, 0.5]),
    "mixture": lambda t: sf.MixtureMeasure([cube(2), 2 * cube(2)], torch.stack([t, 1 - t])),
    "Gamma": lambda t: beside_interval(distributions.Gamma(1 + t, 3 * t)),
    "Laplace": lambda t: beside_interval(distributions.Laplace(t, t)),
    "Pareto": lambda t: beside_interval(distributions.Pareto(t, tensor(4.0))),
    "Poisson": lambda t: beside_interval(distributions.Poisson(t)),
    "von Mises": lambda t: beside_interval(distributions.VonMises(t, 4 * t)),
    "prior": lambda t: beside_interval(priors.UniformPrior(ZERO, t)),
    "log-uniform": lambda t: beside_interval(
        distributions.TransformedDistribution(
            distributions.Uniform(-t, t), distributions.ExpTransform()
        )
    ),
    "truncated": lambda t: beside_interval(
        TruncatedMultivariateNormal(
            t[None], t[None, None], bounds=torch.stack([t / 2, ONE / 0])[None]
        )
    ),
}
# These may be refused instead.
OTHERS = {
    "Dirichlet": lambda t: distributions.Dirichlet(torch.stack([t, ONE]) + 1),
    "half followed": lambda t: sf.ProductMeasure(distributions.Beta(1 + t, ONE), cube(1) * t),
    "weights in a product": lambda t: sf.ProductMeasure(
        sf.DiscreteMeasure([[0.0], [1.0]], torch.stack([t, 1 - t])), cube(1) * t
    ),
    "space": lambda t: sf.DesignSpace(cube(2) * t),
    "levels": lambda t: sf.DesignSpace(cube(2), discrete_dims={0: torch.stack([ZERO, t])}),
    "constraint": lambda t: sf.DesignSpace(cube(2), inequality_constraints=[([0, 1], [1, 1], t)]),
    "singular": lambda t: sf.GaussianMeasure([0.0, 0.0], t * torch.ones(2, 2)),
}
MODEL = SingleTaskGP(X, 2 + X.sum(1, keepdim=True).sin(), input_transform=Normalize(2))
RBF = kernels.RBFKernel().double()
CALLS = {
    "energy": lambda measure: sf.energy(RBF + kernels.ConstantKernel(), measure),
    "sampled": lambda m: sf.potential(X, kernels.PolynomialKernel(1), m, num_samples=64).sum(),
    "imspe": lambda measure: sf.imspe(X, RBF, measure, noise=0.01),
    "integrate": lambda measure: sf.integrate(MODEL, measure).mean.sum(),
}


def slope(function, at=0.5, step=1e-6):
    """The central difference. Its arguments need gradients too, which may choose the method."""
    up, down = (function(tensor(at + sign * step).requires_grad_()) for sign in (1, -1))
    return (up - down).item() / (2 * step)


def gradients(function, at=0.5):
    """Return the gradient for a tensor that is no leaf, as asked for and by way of its leaf."""
    leaf = tensor(math.log(at)).requires_grad_()
    (direct,) = torch.autograd.grad(function(t := leaf.exp()), t)
    function(leaf.exp()).backward(inputs=[leaf])
    return direct.item(), leaf.grad.item() / at


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("name", FOLLOWED | OTHERS)
def test_parameters_of_measures(name, call):
    def function(t):  # With a second path, so that a lost one does not leave an error of torch's.
        return CALLS[call]((FOLLOWED | OTHERS)[name](t)) + t

    try:
        found = gradients(function)
    except UnsupportedError as error:
        assert "gradient" in str(error)
        assert name in OTHERS or call in ("sampled", "imspe")  # These two may draw samples.
    else:
        assert found == pytest.approx((slope(function),) * 2, rel=1e-5)


def test_a_refusal_leaves_other_gradients_alone():
    law, Z = (
        distributions.Dirichlet(tensor([1.0, 2.0]).requires_grad_()),
        X.clone().requires_grad_(),
    )
    assert torch.autograd.gradcheck(lambda Z: sf.potential(Z, RBF, law, num_samples=32), Z)


def test_the_mass_and_the_volume():
    for function in (
        lambda t: CALLS["energy"](sf.DiscreteMeasure(X, t * X[:, 0])),
        lambda t: CALLS["integrate"](sf.MixtureMeasure([sf.DiscreteMeasure(X, t * X[:, 0])], [2])),
        lambda t: (
            sf.integrate(MODEL, sf.DiscreteMeasure(X, t * X[:, 0]), unknown_mean=True).variance
        ),
        lambda t: sf.integrate(MODEL, t * cube(2), average=False).mean,
        lambda t: sf.energy(sf.ReducedKernel(RBF, cube(2)), sf.DiscreteMeasure(X, t * X[:, 0])),
    ):
        assert gradients(function) == pytest.approx((slope(function),) * 2, rel=1e-5)


def test_both_ends_of_a_column_of_no_width_move_it():
    bounds = tensor([[0.3], [0.3]]).requires_grad_()
    (found,) = torch.autograd.grad(sf.potential([[1.0]], RBF, bounds), bounds)
    wider = slope(
        lambda t: sf.potential([[1.0]], RBF, torch.stack([ONE * 0.3, t])[:, None]), 0.3001
    )
    assert found.flatten().tolist() == pytest.approx([wider] * 2, rel=1e-3)


@pytest.mark.parametrize("evaluating", [False, True])
@pytest.mark.parametrize("at", [1.0, 1.4], ids=["straight", "bent"])
def test_the_parameters_of_a_warp(evaluating, at):
    def integral(value):
        warp = Warp(2, [0], bounds=cube(2))
        model = SingleTaskGP(X, X[:, :1].sin(), input_transform=warp)
        warp.concentration0.data.fill_(value)
        return sf.integrate(
            model.eval() if evaluating else model, cube(2)
        ).mean, warp.concentration0

    expected = (integral(at + 1e-5)[0] - integral(at - 1e-5)[0]) / 2e-5
    assert_close(torch.autograd.grad(*integral(at))[0], expected.detach(), rtol=1e-5, atol=0)


def test_the_variance_of_a_gaussian_at_ten_thousand_points():
    Z, kernel = points(10_000, 10), sf.RadialMaternKernel(2.5, lengthscale=1.0)

    def measure(t):
        return sf.GaussianMeasure([0.5] * 10, t.expand(10))

    def moving_part(t):  # The points' own energy does not depend on the measure.
        with torch.no_grad():
            return kernel.energy(measure(t)) - 2 * kernel.potential(Z, measure(t)).mean()

    variance = tensor(-1.0).requires_grad_().exp()
    total = sf.squared_mmd(Z, kernel.requires_grad_(False), measure(variance))
    expected = slope(moving_part, variance.item())
    assert torch.autograd.grad(total, variance)[0].item() == pytest.approx(expected, rel=1e-6)


def with_lengthscale(kernel, raw):
    kernel.double()._parameters["raw_lengthscale"] = raw.reshape(1, 1)
    return kernel


class Unknown(kernels.RBFKernel):
    def forward(self, x1, x2, **options):
        return super().forward(x1.sin(), x2.sin(), **options)


LARGE_KERNELS = {
    "Gaussian": lambda t: with_lengthscale(kernels.RBFKernel(), t),
    "radial": lambda t: with_lengthscale(kernels.MaternKernel(), t),
    "product": lambda t: with_lengthscale(sf.ProductMaternKernel(), t),
    "reduced": lambda t: with_lengthscale(sf.ProductMaternKernel(), t).reduced(cube(2)),
    "unknown": lambda t: with_lengthscale(Unknown(), t),
    "distance": lambda t: sf.DistanceKernel(),
}


@pytest.mark.parametrize("kernel", LARGE_KERNELS)
@pytest.mark.parametrize("measure", ["variances", "points"])
@pytest.mark.parametrize("score", [sf.squared_mmd, sf.imspe])
def test_recomputed_sums_give_the_gradients_of_whole_graphs(kernel, measure, score, monkeypatch):
    def all_gradients():
        leaf = tensor(0.25).requires_grad_()
        t = leaf.sqrt()
        Z = points(40 if score is sf.squared_mmd else 4, 2) * t  # One source made from another.
        target = FOLLOWED[measure](t)
        target = target.discretize(64) if kernel == "unknown" or score is sf.imspe else target
        return torch.autograd.grad(score(Z, LARGE_KERNELS[kernel](t), target), [leaf, t, Z])

    expected = all_gradients()
    for module in (blocks, _mmd):  # Every sum now counts as large, nested ones too.
        monkeypatch.setattr(module, "LARGEST_GRAPH", 0)
        monkeypatch.setattr(module, "BLOCK", 2**10)
    monkeypatch.setattr(products, "_LARGEST_GRAPH", 0)
    assert_close(all_gradients(), expected, rtol=1e-8, atol=1e-12)


def test_a_large_sum_refuses_a_second_derivative():
    Z = points(3000, 2).requires_grad_()
    (first,) = torch.autograd.grad(sf.squared_mmd(Z, RBF, cube(2)), Z, create_graph=True)
    with pytest.raises(UnsupportedError, match="second derivatives"):
        torch.autograd.grad(first.square().sum(), Z)


def test_a_large_sum_refuses_parameters_that_have_been_replaced():
    kernel = Unknown().double()
    total = sf.potential(points(3000, 2), kernel, sf.DiscreteMeasure(points(3000, 2))).sum()
    old, kernel.raw_lengthscale = kernel.raw_lengthscale, torch.nn.Parameter(ONE.reshape(1, 1))
    with pytest.raises(UnsupportedError, match="replaced"):
        torch.autograd.grad(total, old)
