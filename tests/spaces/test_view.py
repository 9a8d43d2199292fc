"""The view through which the other packages see a space."""

import pytest
import torch
from torch.testing import assert_close

from botorch_spacefill import DesignSpace, UniformMeasure
from botorch_spacefill.spaces._view import view_of
from tests.spaces.helpers import box, simplex

SPACE = DesignSpace(
    [[0, 0, 1e-2, 1, 0, 0, 0], [1, 1, 1e2, 8, 7, 1, 1]],
    discrete_dims={3: [1, 2, 8]},
    cat_dims={4: [0, 3, 7], 5: [0, 1]},
    log_dims=[2],
    fixed_features={5: 1, 6: 0.25},
    inequality_constraints=[([0, 1], [-1, -1], -1)],
)


def test_columns_by_kind():
    view = view_of(SPACE)
    assert (view.continuous, view.discrete, view.varying) == ([0, 1, 2], [3, 4], [0, 1, 2, 3, 4])
    described = SPACE._description
    assert (described.listed, view.categorical, described.logarithmic) == ([3, 4, 5], [4, 5], [2])
    assert (view.coupled, view.uncoupled(view.continuous)) == ([0, 1], [2])
    assert not view.is_box and view_of(DesignSpace(box(2))).is_box
    assert view_of(UniformMeasure(box(2))) is None


def test_levels():
    view, X = view_of(SPACE), torch.tensor([[0, 0, 1, 4.9, 0, 1, 0], [0, 0, 1, 5.1, 0, 1, 0]])
    assert view.levels(3).tolist() == [1, 2, 8] and view.codes(X, 3).tolist() == [1, 2]
    assert view.weights(3) == pytest.approx([1 / 3] * 3)


def test_decode_undoes_encode():
    view, X = view_of(SPACE), SPACE.sample(50, seed=0)
    Z = view.encode(X)
    assert view.sources.tolist() == [0, 1, 2, 3, 4, 4, 4]
    assert_close(Z[:, 2], (X[:, 2].log10() + 2) / 4)
    assert_close(view.decode(Z), X)


def test_snap_meets_the_columns_but_not_the_constraints():
    view = view_of(SPACE)
    X = view.snap(torch.tensor([[-1, 0.5, 1e9, 3, 2, 0, 0], [2, 0.5, 1, 9, 9, 0, 1]]))
    assert X.tolist() == [[0, 0.5, 100, 2, 3, 1, 0.25], [1, 0.5, 1, 8, 7, 1, 0.25]]
    assert view.contains(X).tolist() == [True, False]


def test_vertices_are_the_tips_of_a_simplex():
    space = simplex(4)
    tips = view_of(space).vertices(space.sample(16, seed=0)).round(decimals=6).abs().unique(dim=0)
    assert tips.tolist() == torch.eye(4).flip(0).tolist()
