"""Levels get points by their weights, and different seeds give independent points."""

import numpy as np
import optuna
import pytest
import torch
from ax import RangeParameterConfig
from botorch.exceptions import InputDataError
from hypothesis import given
from hypothesis import strategies as st
from optuna.distributions import FloatDistribution, IntDistribution
from torch import distributions

import botorch_spacefill as sf
from botorch_spacefill.integrations.optuna import enqueue_design
from tests.embedding.helpers import cube, tensor
from tests.integrations.test_ax import ask, new_client


def log_weights(top):
    """Each integer stands for half the way, in the logarithm, from one neighbour to the other."""
    logs = np.log(np.arange(1, top + 1))
    widths = np.r_[logs[1] - logs[0], (logs[2:] - logs[:-2]) / 2, logs[-1] - logs[-2]]
    return widths / widths.sum()


def log_space(top, others=1, **options):
    bounds = [[1] + [0] * others, [top] + [1] * others]
    return sf.DesignSpace(bounds, discrete_dims={0: range(1, top + 1)}, log_dims=[0], **options)


def assert_follows(values, top, each=1.0, running=1.0):
    counts = np.bincount(np.asarray(values, int), minlength=top + 1)[1:]
    excess = counts - len(values) * log_weights(top)
    assert abs(excess).max() <= each and abs(excess.cumsum()).max() <= running


def through_ax(n):
    integers = RangeParameterConfig("k", (1, 100), "int", scaling="log")
    client = new_client([integers, RangeParameterConfig("x", (0.0, 1.0), "float")], n)
    return [point["k"] for point in ask(client, n)]


def through_optuna(n):
    space = {"k": IntDistribution(1, 100, log=True), "x": FloatDistribution(0, 1)}
    return [point["k"] for point in enqueue_design(optuna.create_study(), space, n, seed=0)]


TRIANGLE = {"inequality_constraints": [([1, 2], [-1.0, -1.0], -1.0)]}
# Each with how far a count, and a running total of the counts, may be off.
ROUTES = {
    "design": (lambda n: sf.draw_design(log_space(100), n, seed=0)[:, 0], 1, 1),
    "Ax": (through_ax, 1, 1),
    "Optuna": (through_optuna, 1, 1),
    "engine": (lambda n: sf.DesignEngine(log_space(100), seed=0).draw(n)[:, 0], 1.5, 5),
    "constrained": (lambda n: sf.draw_design(log_space(100, 2, **TRIANGLE), n, seed=0)[:, 0], 1, 5),
    "repeats": (
        lambda n: sf.draw_design(log_space(100, 0), 50 * n, allow_repeats=True)[:, 0],
        1,
        1,
    ),
}


@pytest.mark.sweep(0, 3, 5)
@pytest.mark.parametrize("route", ROUTES)
def test_integers_on_a_log_scale(route):
    draw, each, running = ROUTES[route]
    values = np.asarray(draw(100))
    assert_follows(values, 100, each, running)
    assert 7 <= np.median(values) <= 10 and 0.5 <= np.mean(values <= 10) <= 0.58


@given(st.integers(3, 300), st.integers(1, 40), st.integers(0, 99))
def test_any_log_scale_and_size(top, n, seed):
    assert_follows(sf.DesignEngine(log_space(top), seed=seed).draw(n)[:, 0], top, 1.5, 4)


def test_a_baseline_counts_toward_the_weights():
    space = log_space(20)
    first = sf.draw_design(space, 20, seed=0)
    both = torch.cat([first, sf.draw_design(space, 30, X_baseline=first, seed=1)])
    assert_follows(both[:, 0], 20, 1, 3)
    # A crowd at one level takes nothing more, and the others keep their proportions.
    crowd = torch.stack([torch.ones(60), torch.linspace(0, 1, 60)], 1)
    new = sf.draw_design(space, 40, X_baseline=crowd, seed=0)[:, 0].long().bincount(minlength=21)
    shares = 40 * log_weights(20)[1:] / log_weights(20)[1:].sum()
    assert new[1] == 0 and abs(new[2:].numpy() - shares).max() < 1.3


def test_a_finite_space_follows_its_weights():
    levels = {0: range(1, 11), 1: range(50)}
    space = sf.DesignSpace([[1, 0], [10, 49]], discrete_dims=levels, log_dims=[0])
    X = sf.draw_design(space, 50, seed=0)
    assert_follows(X[:, 0], 10, 1, 2)
    assert len(X[:, 1].unique()) == 50


TINY = {"inequality_constraints": [([0, 1, 2], [-1.0] * 3, -0.5), ([0, 1], [1.0, -9.0], 0.0)]}
STREAMS = {
    "triangle": sf.DesignSpace(cube(2), inequality_constraints=[([0, 1], [-1.0, -1.0], -1.0)]),
    "chains": sf.DesignSpace(cube(4), **TINY),
    "mixture": sf.MixtureMeasure([cube(2), tensor([[0, 1], [1, 2]])], [0.5, 0.5]),
    "sampled": sf.ProductMeasure(distributions.Dirichlet(tensor([1.0, 2.0, 3.0])))._simplify(),
}


@pytest.mark.parametrize("name", STREAMS)
@pytest.mark.parametrize("other", [1, 2, 2**32])
def test_seeds_share_no_points(name, other):
    values = torch.cat([STREAMS[name].discretize(4096, seed).points for seed in (0, other)])
    # Even one shared column would tie them. Thirty bits do repeat a value now and then.
    assert all(len(column.unique()) >= len(column) - 2 for column in values.T)


@pytest.mark.parametrize("algorithm", [sf.herding, sf.sequential_quadrature, sf.vertex_exchange])
def test_points_of_no_mass_are_never_chosen(algorithm):
    points, weights = torch.linspace(0, 1, 21).double()[:, None], torch.zeros(21).double()
    weights[[1, 2, 3, 17, 19]] = 0.2
    kernel, measure = (
        sf.SquaredExponentialKernel(lengthscale=1.0),
        sf.DiscreteMeasure(points, weights),
    )
    design = algorithm(kernel, measure, *([] if algorithm is sf.vertex_exchange else [4]))
    assert (weights[design.indices] > 0).all() and torch.equal(
        points[design.indices], design.points
    )


def test_herding_counts_only_points_of_some_mass():
    empty = sf.DiscreteMeasure([[0.5]])
    measure = sf.MixtureMeasure([sf.DiscreteMeasure([[0.0], [1.0]]), empty], [1.0, 0.0])
    with pytest.raises(ValueError, match="the 2 candidates"):
        sf.herding(sf.DistanceKernel(), measure, 3)


def shrunk(limit):
    return sf.DesignSpace(cube(2), inequality_constraints=[([0, 1], [-1.0, -1.0], -limit)])


def with_levels(levels):
    return sf.DesignSpace(cube(2), discrete_dims={0: levels})


@pytest.mark.parametrize(
    ("own", "other"),
    [
        (cube(2), cube(2) + 5),
        (cube(2), 1.01 * cube(2)),
        (cube(2) + 1, sf.DesignSpace(cube(2) + 1, log_dims=[0])),
        (sf.GaussianMeasure([0, 0], [1, 1]), sf.GaussianMeasure([0, 0], [1, 2])),
        (shrunk(1.0), shrunk(0.5)),
        (with_levels([0, 0.5, 1]), with_levels([0, 0.4, 1])),
        (sf.DiscreteMeasure(torch.eye(9)), sf.DiscreteMeasure(1 - torch.eye(9))),
    ],
)
def test_a_state_from_another_space_is_refused(own, other):
    engine, stranger = sf.DesignEngine(own, seed=0), sf.DesignEngine(other, seed=1)
    engine.draw(6)
    with pytest.raises(InputDataError, match="another space"):
        stranger.load_state_dict(engine.state_dict())
    assert torch.equal(stranger.draw(2), sf.DesignEngine(other, seed=1).draw(2))
    sf.DesignEngine(own).load_state_dict(engine.state_dict())


@pytest.mark.parametrize(
    "options",
    [{}, {"discrete_dims": {0: [0.1, 0.3]}}, {"equality_constraints": [([0, 1], [1, 1], 0.9)]}],
)
@pytest.mark.parametrize("dtypes", [(torch.float32, torch.float64), (torch.float64, torch.float32)])
def test_a_state_moves_between_dtypes(options, dtypes):
    first, second = (
        sf.DesignEngine(sf.DesignSpace(tensor([[0.1, 0.1], [0.7, 0.7]]).to(dtype), **options))
        for dtype in dtypes
    )
    drawn = first.draw(6)
    second.load_state_dict(first.state_dict())
    assert torch.cdist(second.draw(3).double(), drawn.double()).min() > 1e-3
