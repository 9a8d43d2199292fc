"""Radial kernels under scalar densities, whose Gaussians share one rule for the distance."""

import math

import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy import integrate
from torch.distributions import Beta, Gamma, LogNormal, Normal, TransformedDistribution
from torch.distributions.transforms import AffineTransform

import botorch_spacefill as sf
from botorch_spacefill.embedding._formulas.stationary import Gaussian
from botorch_spacefill.embedding._integrators.differences import gaussian_energies
from botorch_spacefill.measures._distributions.line import Line
from tests.embedding.helpers import tensor

RATES = torch.logspace(-6, 6, 40, dtype=torch.float64)


def energies(first, second):
    atom, line = Gaussian((0,), (RATES.view(-1, 1, 1, 1),)), Line(first)
    cuts = line._quantile(tensor([0.5]))
    return gaussian_energies(atom, line, Line(second), cuts, 1e-8)[:, 0]


def test_two_normal_densities_give_the_closed_form_at_every_scale():
    found = energies(Normal(*tensor([0.3, 1.5])), Normal(*tensor([-1.0, 0.7])))
    inflation = 1 + 2 * RATES**2 * (1.5**2 + 0.7**2)
    expected = (-(RATES**2) * 1.3**2 / inflation).exp() / inflation.sqrt()
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=0)


def test_the_mean_distance_between_exponential_points():
    # Each difference has Laplace's distribution, so the mean distance is one integral in the angle.
    mean = integrate.quad(lambda t: 2 / (math.cos(t) + math.sin(t)) ** 3, 0, math.pi / 2)[0]
    measure = Gamma(tensor([1.0, 1.0]), tensor([1.0, 1.0]))
    assert -sf.energy(sf.DistanceKernel(), measure).item() == pytest.approx(mean, rel=1e-10)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    "make",
    [
        lambda a: Beta(a * 2, tensor(5.0)),
        lambda a: TransformedDistribution(LogNormal(0 * a, a / 2), AffineTransform(1e3, -2.0)),
    ],
)
def test_it_agrees_with_the_nested_rule_which_gives_gradients(make):
    def value(parameter):
        kernel = MaternKernel(1.5).double()
        energy = sf.energy(kernel, sf.ProductMeasure(make(parameter), [[0], [1]]))
        return energy, *torch.autograd.grad(energy, kernel.raw_lengthscale)

    shared, nested = value(tensor(1.0)), value(tensor(1.0).requires_grad_())
    torch.testing.assert_close(shared, nested, rtol=1e-10, atol=0)
