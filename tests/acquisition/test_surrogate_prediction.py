"""The exact IMSPE of a rough surrogate, against conditioning and a rule that knows its kinks."""

import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import botorch_spacefill as sf

SPACE = sf.DesignSpace({"kind": ["a", "b", "c"], "x": (0, 1)})
X = SPACE.sample(14, seed=0)


@pytest.fixture(scope="module")
def model():
    model = sf.fit_surrogate(X, (9 * X[:, 1]).sin().abs() + X[:, 0] / 3, SPACE)
    assert "Matern" in repr(model)
    return model


def mean_variance(model, new):
    """Gauss's rule on panels that end at every point, and are too narrow for any other kink."""
    edges = torch.cat([X[:, 1], new[:, 1], torch.linspace(0, 1, 200)]).clamp(0, 1).unique()
    nodes, weights = map(torch.from_numpy, np.polynomial.legendre.leggauss(3))
    widths = edges.diff()[:, None]
    nodes = (edges[:-1, None] + widths * (nodes + 1) / 2).flatten()
    points = torch.cartesian_prod(torch.arange(3).to(X), nodes)
    if len(new):
        model = model.condition_on_observations(new, new[:, :1])
    return (model.posterior(points).variance.view(3, -1) @ (widths * weights / 2).flatten()).mean()


def test_points_may_share_a_panel_lie_on_its_edge_or_lie_outside(model):
    pending, x = X.new_tensor([[0, 0.3], [2, 0.71]]), X[0, 1].item()
    sets = X.new_tensor(
        [[[1, 0.501], [2, 0.502]], [[0, 0.5015], [1, 0.3]], [[1, x], [2, 1]], [[0, -0.1], [0, 0]]]
    )
    after = torch.stack([mean_variance(model, torch.cat([pending, new])) for new in sets])
    function = sf.qPredictionVarianceReduction(model, SPACE, X_pending=pending)
    assert_close(function(sets), 1 - after / mean_variance(model, X[:0]), rtol=1e-5, atol=0)
    # A set's neighbours in a call cut other panels, which changes only the rounding. The exact
    # rule is used while that stays below 1e-8.
    alone = torch.cat([function(new) for new in sets])
    assert_close(function(sets.repeat(5, 1, 1)), alone.repeat(5), rtol=1e-8, atol=0)
    assert_close(pickle.loads(pickle.dumps(function))(sets), function(sets), rtol=1e-10, atol=0)


def test_the_gradient_is_that_of_the_values(model):
    function = sf.qPredictionVarianceReduction(model, SPACE, X_pending=X.new_tensor([[0, 0.3]]))
    x = X.new_tensor([[0.123, 0.871]]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: function(torch.stack([0 * x.detach(), x], -1)), x)


def test_a_batch_of_fantasies_gives_the_value_of_each(model):
    new, point = X.new_tensor([[[0, 0.3]], [[1, 0.8]]]), X.new_tensor([[1, 0.6]])

    def value(new):
        given = model.condition_on_observations(new, new[..., :1])
        return sf.qPredictionVarianceReduction(given, SPACE)(point)

    assert_close(value(new), torch.cat(list(map(value, new))))
