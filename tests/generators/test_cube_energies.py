"""The incremental algebra behind the default design, against brute force."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import qmc

from botorch_spacefill.generators._cube.anneal import anneal, total_energies
from botorch_spacefill.generators._cube.covering import holes
from botorch_spacefill.generators._cube.swaps import Block, match
from botorch_spacefill.generators._cube.terms import Kernels


def centred_discrepancy(X, weights):
    """Hickernell's squared discrepancy, with a weight for each column."""
    offsets = abs(X - 0.5)
    pairs = 1 + weights * (offsets[:, None] + offsets - abs(X[:, None] - X)) / 2
    singles = 1 + weights * (offsets - offsets**2) / 2
    return (1 + weights / 12).prod() - 2 * singles.prod(1).mean() + pairs.prod(2).mean()


@pytest.mark.parametrize("rates", [np.ones(2), np.array([1.0, 0.5, 0.1]), np.ones(150)], ids=len)
def test_the_discrepancy_is_weighted_as_it_ships(rates):
    X = np.random.default_rng(0).random((40, len(rates)))
    assert centred_discrepancy(X, np.ones(len(rates))) == pytest.approx(qmc.discrepancy(X))
    # The weights are the squared rates, scaled down as their sum approaches and passes 100.
    weights = rates**2 / np.sqrt(1 + ((rates**2).sum() / 100) ** 2)
    centred = total_energies(X.T.copy(), 40, Kernels(rates, 40))[0]
    assert centred / 40**2 == pytest.approx(centred_discrepancy(X, weights), rel=1e-9)


def test_the_gaussian_energies_match_sums_and_quadrature():
    X, kernels = np.random.default_rng(0).random((70, 2)), Kernels(np.ones(2), 70)
    _, narrow, wide, _ = total_energies(X.T.copy(), 70, kernels)
    assert narrow == pytest.approx(2 * np.exp(kernels.exponents[0] * pdist(X) ** 2).sum())

    nodes, weights = np.polynomial.legendre.leggauss(48)
    grid = np.array(list(itertools.product((nodes + 1) / 2, repeat=2)))
    points = np.concatenate([X, grid])
    signed = np.concatenate([np.ones(70), -70 * np.outer(weights, weights).ravel() / 4])
    gram = np.exp(kernels.exponents[1] * cdist(points, points, "sqeuclidean"))
    assert wide == pytest.approx(signed @ gram @ signed, rel=1e-8)


@pytest.mark.parametrize("term", range(4))
def test_predicted_change_of_every_swap_is_the_true_change(term):
    # Five points move, two more of the design stay, two old ones count and two only repel.
    columns = np.random.default_rng(1).random((2, 3, 11))
    kernels = Kernels(np.array([1.0, 0.6, 0.2]), 9)
    block = Block(columns.copy(), 5, 9, kernels)
    block.open(1)
    changes = block.changes(np.tile(np.eye(4)[term], (2, 1)))
    for chain, (i, j) in itertools.product(range(2), itertools.combinations(range(5), 2)):
        swapped = columns[chain].copy()
        swapped[1, [i, j]] = swapped[1, [j, i]]
        change = total_energies(swapped, 7, kernels) - total_energies(columns[chain], 7, kernels)
        assert changes[chain, i, j] == pytest.approx(change[term], rel=1e-8, abs=1e-12)


def test_running_products_survive_many_swaps():
    rng = np.random.default_rng(2)
    columns, kernels = rng.random((1, 4, 12)), Kernels(np.ones(4), 12)
    block = Block(columns, 8, 12, kernels)
    for step in range(200):
        block.open(step % 4)
        block.swap(rng.permutation(8)[None])
    assert block.open(0) == pytest.approx(Block(columns.copy(), 8, 12, kernels).energies())


def test_matching_takes_the_best_disjoint_improvements():
    changes = np.ones((1, 7, 7))
    for i, j, change in [(0, 1, -3), (1, 2, -2.5), (3, 4, -2), (5, 6, -1)]:
        changes[0, i, j] = changes[0, j, i] = change
    assert match(changes, 2).tolist() == [[1, 0, 2, 4, 3, 5, 6]]
    assert match(np.ones((1, 4, 4)), 2).tolist() == [[0, 1, 2, 3]]


def test_losses_carried_across_blocks_are_those_of_the_designs():
    rng = np.random.default_rng(3)
    kernels, fixed = Kernels(np.ones(3), 305), rng.random((8, 3))
    designs, losses = anneal(rng.random((300, 3)), fixed, kernels, 0.1, rng)
    energies = [total_energies(np.concatenate([X, fixed]).T, 300, kernels) for X in designs]
    assert len(designs) > 5 and losses[-1] < losses[0] - 0.5
    # One set of weights must explain every loss.
    weights = np.linalg.lstsq(np.log(energies), losses)[0]
    assert np.log(energies) @ weights == pytest.approx(losses, abs=1e-7)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_holes_give_the_covering_radius_and_its_gradient(d):
    rng, half = np.random.default_rng(d), np.array([0.5, 0.3, 0.4])[:d]
    points = rng.uniform(-1.2, 1.2, (9, d)) * half
    found = holes(points, half)
    assert found.squared == pytest.approx(cdist(found.centres, points).min(1) ** 2, abs=1e-7)
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 41), repeat=d))) * half
    assert -1e-7 < found.squared.max() ** 0.5 - cdist(grid, points).min(1).max() < 0.02

    move = 1e-5 * rng.standard_normal(points.shape)
    padded = np.concatenate([move, np.zeros((2 * d + 1, d))])
    change = holes(points + move, half).squared.sum() - holes(points - move, half).squared.sum()
    assert change == pytest.approx(2 * (found.slopes * padded[found.owners]).sum(), rel=1e-2)
