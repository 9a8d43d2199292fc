"""Each energy of the default design, against the library's own MMD or its formula."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import ConstantKernel, ScaleKernel
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from botorch_spacefill import (
    DiscrepancyKernel,
    SquaredExponentialKernel,
    TensorProductKernel,
    squared_mmd,
)
from botorch_spacefill.generators._cube.geometry import spacing
from botorch_spacefill.generators._cube.objective import CubeObjective
from botorch_spacefill.generators._cube.swaps import total_energies
from botorch_spacefill.generators._cube.terms import Crowding, Discrepancy, RadialSpread, Unevenness
from tests.spaces.helpers import box

NEW, MASS, TOTAL = 40, 45, 50  # Five old points count, and five more only repel.
each_scaling = pytest.mark.parametrize(
    "rates", [np.ones(2), np.array([1.0, 0.5, 0.1]), np.ones(150)], ids=len
)


def points(rates):
    return np.random.default_rng(0).random((TOTAL, len(rates)))


def energy(term, X, rates):
    return total_energies(X.T.copy(), NEW, CubeObjective([term], rates, MASS)).item()


def weighted_kernel(importance):
    """Return 1 + c (K - 1), for the centred discrepancy's K."""
    constant, scaled = ConstantKernel().double(), ScaleKernel(DiscrepancyKernel()).double()
    constant.constant = torch.tensor(1 - importance, dtype=torch.float64)
    scaled.outputscale = torch.tensor(importance, dtype=torch.float64)
    return constant + scaled


@pytest.mark.parametrize("rates", [np.ones(2), np.array([1.0, 0.5, 0.1])], ids=len)
def test_discrepancy_is_the_mmd_of_the_weighted_discrepancy_kernel(rates):
    X, term = points(rates), Discrepancy(1.0, rates, MASS)
    kernel = TensorProductKernel(*map(weighted_kernel, term.importance))
    expected = squared_mmd(X[:MASS], kernel, box(len(rates))).item()
    assert energy(term, X, rates) == pytest.approx(MASS**2 * expected, rel=1e-9)


@each_scaling
def test_discrepancy_is_weighted_as_documented(rates):
    def hickernell(X, weights):
        offsets = abs(X - 0.5)
        pairs = 1 + weights * (offsets[:, None] + offsets - abs(X[:, None] - X)) / 2
        singles = 1 + weights * (offsets - offsets**2) / 2
        return (1 + weights / 12).prod() - 2 * singles.prod(1).mean() + pairs.prod(2).mean()

    X = points(rates)
    assert hickernell(X, np.ones(len(rates))) == pytest.approx(qmc.discrepancy(X))
    weights = rates**2
    found = energy(Discrepancy(1.0, rates, MASS), X, rates)
    assert found == pytest.approx(MASS**2 * hickernell(X[:MASS], weights), rel=1e-9)


@each_scaling
def test_unevenness_is_the_mmd_of_a_gaussian(rates):
    X = points(rates)
    kernel = SquaredExponentialKernel(lengthscale=spacing(MASS, rates) / rates / np.sqrt(2 * 3))
    expected = squared_mmd(X[:MASS], kernel, box(len(rates))).item()
    found = energy(Unevenness(1.0, rates, MASS, sharpness=3), X, rates)
    assert found == pytest.approx(MASS**2 * expected, rel=1e-9)


@each_scaling
def test_crowding_sums_over_the_pairs_that_hold_a_new_point(rates):
    X = points(rates)
    Z = X * rates / spacing(MASS, rates)
    distances = np.concatenate([pdist(Z[:NEW]), cdist(Z[:NEW], Z[NEW:]).ravel()])
    found = energy(Crowding(1.0, rates, MASS, sharpness=16), X, rates)
    assert found == pytest.approx(2 * np.exp(-16 * distances**2).sum(), rel=1e-9, abs=0)


@each_scaling
def test_radial_spread_follows_its_formula(rates):
    X, term = points(rates), RadialSpread(1.0, rates)
    u = (np.arange(100_000) + 0.5) / 100_000 - 0.5  # The moments of one column, by quadrature.
    mean, variance = (u**2).mean() * (rates**2).sum(), (u**2).var() * (rates**4).sum()
    z = -term.tilt * (((rates * (X[:MASS] - 0.5)) ** 2).sum(1) - mean) / variance**0.5
    expected = (np.exp(z) - 1 - z).sum()
    assert energy(term, X, rates) == pytest.approx(expected, rel=1e-7)
