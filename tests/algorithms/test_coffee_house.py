import itertools

import pytest
import torch

from botorch_spacefill import coffee_house
from tests.algorithms.dense import random_points


@pytest.mark.parametrize("given", [0, 4])
def test_each_point_is_the_farthest_from_those_before(given):
    X, baseline = random_points(40), random_points(given, seed=1)
    design = coffee_house(X, X_baseline=baseline, center=[0.5, 0.5])
    assert sorted(design.indices.tolist()) == list(range(40))
    assert given or design.indices[0] == (X - 0.5).norm(dim=1).argmin()
    for k in range(0 if given else 1, 40):
        distances = (X[:, None] - torch.cat([baseline, design.points[:k]])).norm(dim=-1).amin(1)
        assert design.indices[k] == distances.argmax()
        assert k == 0 or design.trace[k - 1] == pytest.approx(float(distances.max()))


def test_every_beginning_covers_within_twice_the_optimum():
    X = random_points(12)
    distances, trace = torch.cdist(X, X), coffee_house(X).trace
    for k in range(1, 6):
        subsets = torch.tensor(list(itertools.combinations(range(12), k)))
        assert trace[k - 1] <= 2 * distances[subsets].amin(1).amax(1).min()


def test_copies_come_last():
    assert coffee_house([[0.0], [0.5], [0.5], [0.0], [1.0]]).indices.tolist() == [1, 0, 4, 2, 3]


@pytest.mark.parametrize(("scale", "shift"), [(1e-200, 0), (1e200, 0), (1, 1e9)])
def test_units_do_not_matter(scale, shift):
    X = random_points(30)
    assert torch.equal(coffee_house(X * scale + shift).indices, coffee_house(X).indices)
