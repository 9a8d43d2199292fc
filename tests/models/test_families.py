"""A surrogate's GPs against finite differences, dense solves and quadrature."""

import math
from functools import reduce
from operator import mul

import numpy as np
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

from botorch_spacefill import (
    DesignSpace,
    GaussianMeasure,
    UniformMeasure,
    embedding_method,
    energy,
    potential,
)
from botorch_spacefill.models._coordinates import Coordinates
from botorch_spacefill.models._fitting.families import UNKNOWN_NOISE, Distances, families
from botorch_spacefill.models._fitting.search import Trial
from botorch_spacefill.models._fitting.solution import Solution, System
from botorch_spacefill.models._plain import _kernel

MIXED = DesignSpace([[0, 0, 0], [1, 2, 5]], cat_dims={1: [0, 1, 2]})
each_family = pytest.mark.parametrize("index", range(len(families(Coordinates.of(MIXED), None))))


def draw(measure, index, noisy=False):
    family = families(Coordinates.of(measure), UNKNOWN_NOISE if noisy else None)[index]
    parameters = family.starts(9)[0] + 0.3 * torch.randn(len(family.centre)).numpy()
    return family, parameters, family.coordinates.encode(measure.sample(9, seed=1))


def kernel_of(family, parameters):
    return reduce(mul, map(_kernel, family.form(parameters).terms[0].atoms))


def differences(function, at):
    return [(function(at + step) - function(at - step)) / 2e-5 for step in 1e-5 * np.eye(len(at))]


@each_family
def test_the_matrix_and_its_derivatives_are_those_of_the_form(index):
    family, parameters, Z = draw(MIXED, index)
    gram, derivatives = family.gram(parameters, Distances(family.coordinates, Z))
    assert_close(gram, family.form(parameters).gram(Z, Z))
    expected = differences(lambda at: family.form(at).gram(Z, Z), parameters)
    assert_close(derivatives(), torch.stack(expected), rtol=1e-6, atol=1e-8)


@each_family
@pytest.mark.parametrize("is_known", [False, True])
def test_the_score_is_the_gradient_of_the_loss(index, is_known):
    family, parameters, Z = draw(MIXED, index, noisy=True)
    y, variances = torch.randn(9).double(), torch.rand(9).double() if is_known else None
    trial = Trial(family, parameters, Distances(family.coordinates, Z), y, variances)
    expected = np.array(differences(lambda at: trial.at(at).loss, parameters))
    assert_close(trial.score()[0], expected, rtol=1e-6, atol=1e-7)


@each_family
def test_the_returned_kernel_is_the_fitted_one(index):
    family, parameters, Z = draw(MIXED, index)
    assert_close(kernel_of(family, parameters)(Z).to_dense(), family.form(parameters).gram(Z, Z))


@pytest.mark.sweep(0, 7, 13)
@each_family
@pytest.mark.parametrize("gaussian", [False, True])
def test_closed_forms_agree_with_quadrature(index, gaussian):
    family, parameters, Z = draw(UniformMeasure([[0.0], [1.0]]), index)
    kernel, U = kernel_of(family, parameters), (torch.arange(2000).double()[:, None] + 0.5) / 2000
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

    solution = Solution(System(torch.tensor(gram)), torch.tensor(y))
    found = solution.predict_in_turn(
        torch.tensor(cross)[:, None], torch.tensor(prior, dtype=torch.float64)
    )
    running = np.array([krige(np.arange(n), cross, prior) for n in range(1, 8)])
    assert_close(torch.cat(found[:2], 1).numpy(), running)
    known = prior - cross @ np.linalg.solve(gram, cross)  # If the constant were known.
    assert found[2][-1].item() == pytest.approx(running[-1, 1] - known)

    others = [np.delete(np.arange(7), row) for row in range(7)]
    means, variances = np.array([krige(rows, gram[i], 1) for i, rows in enumerate(others)]).T
    assert_close((solution.surprises() * solution.scale).numpy(), (y - means) ** 2 / variances)
    assert_close(torch.stack(solution.left_out([])).numpy(), np.stack([y - means, variances]))
    pair, rest = [1, 5], np.array([0, 2, 3, 4, 6])
    means, variances = np.array([krige(rest, gram[i], 1) for i in pair]).T
    found = torch.stack(solution.left_out([torch.tensor([pair])]))[:, pair]
    assert_close(found.numpy(), np.stack([y[pair] - means, variances]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("index", [2, 3, 5])
def test_anova_kernels_under_a_density_agree_with_a_fine_sum(index):
    family, parameters, Z = draw(UniformMeasure([[0.0], [1.0]]), index)
    kernel = kernel_of(family, parameters)
    nodes = (torch.arange(2000).double()[:, None] + 0.5) / 2000
    weights = torch.tensor(stats.beta(2, 3).pdf(nodes[:, 0])) / 2000
    expected = kernel(Z, nodes).to_dense() @ weights
    assert_close(potential(Z, kernel, stats.beta(2, 3)), expected, rtol=1e-5, atol=0)
    expected = weights @ kernel(nodes).to_dense() @ weights
    assert_close(energy(kernel, stats.beta(2, 3)), expected, rtol=1e-5, atol=0)
