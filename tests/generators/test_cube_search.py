"""The incremental algebra of the searches on the cube, against brute force."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from botorch_spacefill.generators._cube.anneal import anneal
from botorch_spacefill.generators._cube.covering import holes
from botorch_spacefill.generators._cube.one_shot import balanced_objective
from botorch_spacefill.generators._cube.sequence import _best_addition, addition_objective
from botorch_spacefill.generators._cube.swaps import Block, match, total_energies


@pytest.mark.parametrize("term", range(4))
@pytest.mark.parametrize("opened", [[1], [0, 2]], ids=len)
def test_predicted_change_of_every_swap_is_the_true_change(term, opened):
    # Five points move, two more of the design stay, two old ones count and two only repel.
    columns = np.random.default_rng(1).random((3, 11))
    objective = balanced_objective(np.array([1.0, 0.6, 0.2]), 9)
    block = Block(columns.copy(), 5, 9, objective)
    changes = block.changes(block.open(opened), np.eye(4)[term])
    for i, j in itertools.combinations(range(5), 2):
        swapped = columns.copy()
        swapped[np.ix_(opened, [i, j])] = swapped[np.ix_(opened, [j, i])]
        after, before = (total_energies(X, 7, objective) for X in (swapped, columns))
        assert changes[i, j] == pytest.approx((after - before)[term], rel=1e-8, abs=1e-12)


def test_running_products_survive_many_swaps():
    rng = np.random.default_rng(2)
    columns, objective = rng.random((4, 12)), balanced_objective(np.ones(4), 12)
    block = Block(columns, 8, 12, objective)
    for step in range(200):
        block.open([step % 4])
        block.close([step % 4], rng.permutation(8))
    fresh = Block(columns.copy(), 8, 12, objective)
    assert block.open([0]).energies == pytest.approx(fresh.energies())


def test_matching_takes_the_best_disjoint_improvements():
    changes = np.ones((7, 7))
    for i, j, change in [(0, 1, -3), (1, 2, -2.5), (3, 4, -2), (5, 6, -1)]:
        changes[i, j] = changes[j, i] = change
    assert match(changes, 2).tolist() == [1, 0, 2, 4, 3, 5, 6]
    assert match(np.ones((4, 4)), 2).tolist() == [0, 1, 2, 3]


def test_losses_carried_across_blocks_are_those_of_the_designs():
    rng = np.random.default_rng(3)
    objective, fixed = balanced_objective(np.ones(3), 305), rng.random((8, 3))
    designs, losses = anneal(rng.random((300, 3)), fixed, objective, 0.1, rng)
    energies = [total_energies(np.concatenate([X, fixed]).T, 300, objective) for X in designs]
    assert len(designs) > 5 and losses[-1] < losses[0] - 0.5
    assert np.log(energies) @ objective.weights == pytest.approx(losses, abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rates", [[1.0], [1.0, 1.0], [1.0, 0.6, 0.3, 1.0]], ids=len)
def test_best_addition_is_coordinate_descent_on_the_whole_energies(rates, seed):
    rng, rates = np.random.default_rng(seed), np.array(rates)
    d, size, objective = len(rates), 6, addition_objective(rates, mass=8)
    old = rng.random((10, d))  # Seven carry mass.
    values, rewards = rng.random((d, size)), 0.3 * rng.random((d, size))

    def halves(choice):
        """Half of the energies with the point, which differ from what it adds by a constant."""
        X = np.vstack([values[range(d), choice], old])
        return total_energies(X.T.copy(), 1, objective) / 2

    starts = np.random.default_rng(seed).random((d, size)).argsort(1).T
    deviations = np.std([halves(start) for start in starts], axis=0)

    def cost(choice):
        energies = halves(choice)
        terms = np.where(objective.is_repulsion, np.log(energies), energies / deviations)
        return terms @ objective.weights - rewards[range(d), choice].sum()

    ends = []
    for choice in starts.tolist():
        for k in [*range(d)] * 2:
            choice = min(([*choice[:k], j, *choice[k + 1 :]] for j in range(size)), key=cost)
        ends.append(choice)
    found = _best_addition(old, objective, values, rewards, np.random.default_rng(seed))
    assert found.tolist() == values[range(d), min(ends, key=cost)].tolist()
    if d <= 2:  # So few columns leave no local minimum that all the starts share.
        assert min(ends, key=cost) == list(min(itertools.product(range(size), repeat=d), key=cost))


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
