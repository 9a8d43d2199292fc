"""One suite for every measure."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as D

import botorch_spacefill as sf
from botorch_spacefill.measures._convert import as_measure
from tests.embedding.helpers import assert_close, tensor

T = torch.tensor
# Each with its means and variances, worked by hand.
CASES = {
    "box": (lambda: T([[0.0, 2], [6, 2]]), [3, 2], [3, 0]),
    "normal": (lambda: D.Normal(T([1.0, 2]), T([1.0, 3])), [1, 2], [1, 9]),
    "singular normal": (lambda: sf.GaussianMeasure([0, 1], [[1, 2], [2, 4]]), [0, 1], [1, 4]),
    "points": (lambda: sf.DiscreteMeasure([[0, 1], [4, 1]], [0.75, 0.25]), [1, 1], [3, 0]),
    "product": (lambda: sf.ProductMeasure(D.Poisson(3.0), D.Gamma(2.0, 2.0)), [3, 1], [3, 0.5]),
    "batch": (
        lambda: D.Independent(D.Beta(T([1.0, 0.5]), 1.0), 1),
        [1 / 2, 1 / 3],
        [1 / 12, 4 / 45],
    ),
    "counts": (lambda: D.Binomial(T([4.0, 8]), 0.5), [2, 4], [1, 2]),
    "simplex": (lambda: D.Dirichlet(T([1.0, 2])), [1 / 3, 2 / 3], [1 / 18, 1 / 18]),
    "transformed": (
        lambda: sf.ProductMeasure(
            D.TransformedDistribution(D.Beta(2.0, 2.0), [D.AffineTransform(1.0, -3.0)]),
            D.Gumbel(0.0, 1.0),
        ),
        [-0.5, np.euler_gamma],
        [0.45, np.pi**2 / 6],
    ),
    "mixture": (
        lambda: D.MixtureSameFamily(
            D.Categorical(T([0.25, 0.75])), D.Independent(D.Normal(T([[0.0, 1], [4, 1]]), 1.0), 1)
        ),
        [3, 1],
        [4, 1],
    ),
}
every = pytest.mark.parametrize("name", CASES)


@every
def test_samples_have_the_right_moments(name):
    build, mean, variance = CASES[name]
    measure, scale, shift = as_measure(build()), tensor([2, -3]), tensor([1, 5])
    mean, variance = tensor(mean), tensor(variance)
    for law, centre, spread in [
        (measure, mean, variance),
        (measure._affine(scale, shift), mean * scale + shift, variance * scale**2),
        (measure._marginal([1, 0]), mean.flip(0), variance.flip(0)),
    ]:
        points = law.sample(8192, seed=0).double()
        assert ((law._box()[0] <= points) & (points <= law._box()[1])).all()
        for first, second in [(points.mean(0), points.T.cov()), law._moments()]:
            assert_close(first, centre, rtol=0, atol=0.04)
            assert_close(second.diagonal(), spread, rtol=0.04, atol=1e-12)


@every
def test_seeds_copies_and_dtypes(name):
    measure, state = as_measure(CASES[name][0]()), torch.get_rng_state()
    points = measure.sample(33, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(points, measure.sample(33, seed=2))
    assert not torch.equal(measure.sample(33), measure.sample(33))
    assert measure.sample(0).shape == (0, 2)
    for twin in (copy.deepcopy(measure), pickle.loads(pickle.dumps(measure))):
        twin.load_state_dict(measure.state_dict())
        assert torch.equal(twin.sample(33, seed=1), points)
    for dtype in (torch.float64, torch.float32):
        assert measure.to(dtype).sample(3).dtype == dtype
    with pytest.raises(ValueError, match="limit"):
        measure.sample(10**9)


@given(st.floats(0.2, 50), st.floats(0.2, 50))
def test_quantiles_of_a_law_that_torch_cannot_invert(a, b):
    levels = tensor(np.linspace(0.01, 0.99, 9))
    points = as_measure(D.Beta(tensor(a), tensor(b)))._quantile(levels)
    assert_close(tensor(stats.beta(a, b).cdf(points)), levels, rtol=0, atol=1e-4)


def test_finite_measures_are_discretized_whole():
    measure = sf.ProductMeasure(D.Bernoulli(0.25), sf.DiscreteMeasure([[1], [2]], [1.5, -0.5]))
    listed = measure.discretize(4)
    assert listed.points.tolist() == [[0, 1], [0, 2], [1, 1], [1, 2]]
    assert_close(listed.weights, [1.125, -0.375, 0.375, -0.125])


def test_every_kind_of_array_gives_the_same_measure():
    array = np.array([[3.0, 2.0], [1.0, 0.0]])[::-1]
    array.flags.writeable = False
    expected = sf.UniformMeasure(T([[1.0, 0], [3, 2]]).double()).sample(5, seed=0)
    for bounds in (array, array.tolist(), pd.DataFrame(array), T([[1, 3], [0, 2]]).T):
        assert torch.equal(sf.UniformMeasure(bounds).sample(5, seed=0), expected)


def test_gradients_reach_a_measure_that_can_still_be_copied():
    def total(bounds, mean, variances, points, weights):
        parts = [bounds, sf.GaussianMeasure(mean, variances), sf.DiscreteMeasure(points, weights)]
        measure = sf.MixtureMeasure(parts, [1, 2, -1])
        copy.deepcopy(measure)
        return sf.energy(sf.SquaredExponentialKernel(lengthscale=0.7), measure)

    inputs = [[[0], [1]], [0.3], [0.5], [[0.2], [1.4]], [0.3, 0.6]]
    assert torch.autograd.gradcheck(total, [tensor(value).requires_grad_() for value in inputs])


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: sf.UniformMeasure([[1], [0]]), InputDataError, "reversed"),
        (lambda: sf.UniformMeasure([[0], [np.nan]]), InputDataError, "NaN"),
        (lambda: sf.UniformMeasure([[0], [np.inf]]), InputDataError, "infinite"),
        (lambda: sf.UniformMeasure([[0, 1]] * 3), BotorchTensorDimensionError, "transpose"),
        (lambda: sf.GaussianMeasure([0], [-1]), InputDataError, "negative variance"),
        (lambda: sf.GaussianMeasure([0, 0], [[1, 2], [2, 1]]), InputDataError, "semidefinite"),
        (lambda: sf.GaussianMeasure([0, 0], [1]), BotorchTensorDimensionError, "d x d"),
        (lambda: sf.DiscreteMeasure(torch.empty(0, 2)), InputDataError, "at least 1"),
        (lambda: sf.DiscreteMeasure([[0]], [1, 2]), BotorchTensorDimensionError, "one per point"),
        (lambda: sf.DiscreteMeasure([[0], [1]], [2, -1]).sample(1), InputDataError, "negative"),
        (lambda: sf.ProductMeasure(), InputDataError, "one factor"),
        (lambda: sf.ProductMeasure(sf.DiscreteMeasure([[0]], [2])), InputDataError, "mass 2"),
        (
            lambda: sf.MixtureMeasure([[[0], [1]], [[0, 0], [1, 1]]], [1, 1]),
            BotorchTensorDimensionError,
            "dimension",
        ),
        (lambda: as_measure(D.Normal(torch.zeros(2, 3), 1.0)), UnsupportedError, "one point"),
    ],
)
def test_bad_input_is_refused_by_name(build, error, message):
    with pytest.raises(error, match=message):
        build()
