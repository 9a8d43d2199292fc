"""The loop's GPs against autograd, dense solves and quadrature."""

import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from botorch_spacefill import (
    DesignSpace,
    GaussianMeasure,
    UniformMeasure,
    embedding_method,
    energy,
    potential,
)
from botorch_spacefill.loop._domain import Domain
from botorch_spacefill.loop._fitting.families import families, gradient
from botorch_spacefill.loop._fitting.solution import Solution

MIXED = DesignSpace([[0, 0, 0], [1, 2, 5]], cat_dims={1: [0, 1, 2]})
each_family = pytest.mark.parametrize("index", range(6))


def draw(measure, index, noisy=False):
    family = families(Domain(measure, 0), noisy)[index]
    parameters = family.starts(9)[0] + 0.3 * torch.randn_like(family.centre)
    return family, parameters, family.domain.encode(measure.sample(9, seed=1))


@each_family
@pytest.mark.parametrize("noisy", [False, True])
def test_derivatives_agree_with_finite_differences(index, noisy):
    family, parameters, Z = draw(MIXED, index, noisy)
    expected = [
        (family.covariance(parameters + step, Z) - family.covariance(parameters - step, Z)) / 2e-5
        for step in 1e-5 * torch.eye(len(parameters), dtype=torch.float64)
    ]
    assert_close(family.derivatives(parameters, Z), torch.stack(expected), rtol=1e-6, atol=1e-8)


@each_family
def test_the_score_is_the_gradient_of_the_loss(index):
    family, parameters, Z = draw(MIXED, index, noisy=True)
    y = torch.randn(9, dtype=torch.float64)
    slope, _ = Solution(family.covariance(parameters, Z), y).score(
        family.derivatives(parameters, Z)
    )
    assert_close(slope, gradient(lambda at: Solution(family.covariance(at, Z), y).loss, parameters))


@each_family
def test_the_returned_kernel_is_the_fitted_one(index):
    family, parameters, Z = draw(MIXED, index)
    assert_close(family.kernel(parameters)(Z).to_dense(), family.form(parameters).gram(Z, Z))


@each_family
@pytest.mark.parametrize("gaussian", [False, True])
def test_closed_forms_agree_with_quadrature(index, gaussian):
    family, parameters, Z = draw(UniformMeasure([[0.0], [1.0]]), index)
    kernel, U = family.kernel(parameters), (torch.arange(2000).double()[:, None] + 0.5) / 2000
    if gaussian:
        measure, nodes = GaussianMeasure([0.4], [0.04]), 0.4 + 0.2 * 16 * (U - 0.5)
        weights = (-((nodes[:, 0] - 0.4) ** 2) / 0.08).softmax(0)
    else:
        measure, nodes, weights = [[0.2], [1.3]], 0.2 + 1.1 * U, U[:, 0] * 0 + 1 / 2000
    assert embedding_method(kernel, measure) not in ("sampled", "quadrature")
    expected = kernel(Z, nodes).to_dense() @ weights
    assert_close(potential(Z, kernel, measure), expected, rtol=1e-5, atol=1e-5)
    expected = weights @ kernel(nodes).to_dense() @ weights
    assert_close(energy(kernel, measure), expected, rtol=1e-5, atol=1e-5)


def test_running_means_and_left_out_residuals_agree_with_dense_solves():
    x, y = np.random.default_rng(0).random((2, 7))
    gram = np.exp(-abs(x[:, None] - x))
    cross, prior = 2 - np.exp(-x) - np.exp(x - 1), 2 / math.e

    def krige(rows, cross, prior):
        ones = np.ones((len(rows), 1))
        system = np.block([[gram[np.ix_(rows, rows)], ones], [ones.T, np.zeros((1, 1))]])
        weights = np.linalg.solve(system, right := np.append(cross[rows], 1))
        return weights[:-1] @ y[rows], prior - weights @ right

    solution = Solution(torch.tensor(gram), torch.tensor(y))
    found = solution.predict_in_turn(
        torch.tensor(cross)[:, None], torch.tensor(prior, dtype=torch.float64)
    )
    running = np.array([krige(np.arange(n), cross, prior) for n in range(1, 8)])
    assert_close(torch.cat(found, 1).numpy(), running)

    others = [np.delete(np.arange(7), row) for row in range(7)]
    means, variances = np.array([krige(rows, gram[i], 1) for i, rows in enumerate(others)]).T
    assert_close((solution.left_out() * solution.scale).numpy(), (y - means) ** 2 / variances)
    added = np.array([krige(rows, cross, prior)[1] for rows in others]) - running[-1, 1]
    assert_close(solution.influence(torch.tensor(cross)).numpy(), added / added.sum())
