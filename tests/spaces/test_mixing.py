"""Thin regions beside or tied to other columns: their laws, and the test of mixing."""

import numpy as np
import pytest
import torch
from botorch.exceptions.warnings import SamplingWarning
from scipy import stats

from botorch_spacefill import DesignSpace, draw_design
from botorch_spacefill.generators._target import Target
from botorch_spacefill.spaces._sampling.stages import has_memory
from tests.spaces.helpers import box, nonlinear, total
from tests.spaces.test_optional import assert_equally_likely, subsets

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.warnings.SamplingWarning")


class ThinBox:
    """A rotated box in the first 8 of 12 columns. The other 4 shift it by `coupling`.

    It lies within the bounds at every shift, so its own coordinates are uniform.
    """

    def __init__(self, thin=(0.003,) * 5, coupling=0.0):
        rng = np.random.default_rng(0)
        axes = np.linalg.qr(rng.normal(size=(8, 8)))[0]
        self.rows = np.hstack([axes, coupling * rng.normal(size=(8, 4))])
        self.middle, self.half = axes.sum(1) / 2, np.array([*thin, 0.15, 0.15, 0.15])
        self.bounds = [[0] * 8 + [0.2] * 4, [1] * 12]
        self.sides = [
            (range(12), sign * row, sign * middle - half)
            for row, middle, half in zip(self.rows, self.middle, self.half, strict=True)
            for sign in (1, -1)
        ]

    def margin(self, x):
        rows, middle, half = map(torch.from_numpy, (self.rows, self.middle, self.half))
        return 1 - ((rows @ x - middle) / half).abs().max()

    def coordinates(self, X):
        roomy = self.half > 0
        return (X.numpy() @ self.rows.T - self.middle)[:, roomy] / self.half[roomy]


def assert_uniform(columns, lower, upper):
    for column in columns:
        assert stats.kstest(column, stats.uniform(lower, upper - lower).cdf).pvalue > 1e-4


def assert_box_and_amounts(thin, X):
    assert_uniform(thin.coordinates(X).T, -1, 1)
    assert_uniform([column[column != 0] for column in X[:, 8:].T], 0.2, 1)
    assert_equally_likely(X[:, 8:], subsets(4, range(5)))


@pytest.mark.parametrize(
    "others",
    [
        {"optional_dims": range(8, 12)},
        {"cardinality_constraints": [(range(8, 12), 1, 3)]},
        {"optional_dims": [8, 9, 10], "cat_dims": {11: [0.2, 0.5, 1]}},
        {"optional_dims": range(8, 12), "equality_constraints": [total(range(8, 12), 1)]},
        {
            "discrete_dims": {j: [0.25, 0.5, 1] for j in range(8, 12)},
            "equality_constraints": [total(range(8, 12), 2)],
            "forbidden": [{8: 1, 9: 0.25}],
        },
    ],
)
def test_unrelated_columns_leave_a_thin_box_uniform_and_independent(others):
    thin = ThinBox()
    space = DesignSpace(thin.bounds, inequality_constraints=thin.sides, **others)
    X = space.sample(1024, seed=0)
    assert space.contains(X).all()
    assert_uniform(thin.coordinates(X).T, -1, 1)
    assert abs(np.corrcoef(thin.coordinates(X).T, X[:, 8:].T)[:8, 8:]).max() < 4 / 32


def test_blocks_that_are_each_drawn_by_rejection_are_independent():
    sides = [total([0, 1], 1, -1), total([2, 3], 1, -1)]
    X = DesignSpace(box(5), inequality_constraints=sides, optional_dims=[4]).sample(4096, seed=0)
    for column in X[:, :4].T:
        assert stats.kstest(column, stats.beta(1, 2).cdf).statistic < 0.01
    for row in (0, 2):
        assert abs(np.corrcoef(X.T)[row, row + 2 :]).max() < 4 / 64


@pytest.mark.sweep(0)
@pytest.mark.parametrize("coupling", [0.0, 0.02])
def test_a_design_and_its_candidates_fill_a_thin_box(coupling):
    thin = ThinBox(coupling=coupling)
    space = DesignSpace(thin.bounds, inequality_constraints=thin.sides, optional_dims=range(8, 12))
    assert_box_and_amounts(thin, Target(space, None).pool(16, 0).points[:1024])
    assert_uniform(thin.coordinates(draw_design(space, 16, seed=0)).T, -1, 1)


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    "widths", [(1e-2, 1e-3, 1e-4, 1e-6, 1e-7), (0.003,) * 5, (1e-8,) * 5, (0, 0, 0, 0, 0.003)]
)
def test_optional_columns_that_shift_a_thin_box_mix(widths):
    thin = ThinBox(widths, 0.02)
    space = DesignSpace(thin.bounds, inequality_constraints=thin.sides, optional_dims=range(8, 12))
    assert_box_and_amounts(thin, space.sample(512, seed=0))


@pytest.mark.sweep(0)
@pytest.mark.parametrize(
    ("widths", "coupling"),
    [((0.003, 0.003, 0.1, 0.1, 0.1), 0.02), ((0.003,) * 5, 0.0), ((0.003,) * 5, 0.02)],
)
def test_a_thin_box_that_a_function_states_mixes_in_every_pattern(widths, coupling):
    thin = ThinBox(widths, coupling)
    space = nonlinear(thin.bounds, thin.margin, optional_dims=range(8, 12))
    assert_box_and_amounts(thin, space.sample(256, seed=0))


def test_islands_keep_their_shares_beside_optional_columns():
    def islands(x):
        return torch.maximum(1e-4 - abs(x[0] - 0.2), 3e-4 - abs(x[0] - 0.8))

    X = nonlinear(box(5), islands, optional_dims=range(1, 5)).sample(1024, seed=0)
    assert stats.binomtest(int((X[:, 0] < 0.5).sum()), 1024, 0.25).pvalue > 1e-4


@pytest.mark.sweep(0, 2)
@pytest.mark.parametrize("optional", [0, 1, 4])
def test_chains_that_cannot_travel_round_a_thin_ring_say_so(optional):
    def ring(x):
        return 1e-6 - ((x[:2] - 0.5).norm() - 0.4).abs()

    space = nonlinear(box(2 + optional), ring, optional_dims=range(2, 2 + optional))
    with pytest.warns(SamplingWarning, match="did not mix"):
        X = space.sample(32, seed=0)
    assert space.contains(X).all()


def test_the_test_of_mixing_tells_independent_looks_from_slow_and_stuck_chains():
    rng, never = np.random.default_rng(0), np.zeros((512, 6), dtype=bool)
    scales = 10 ** rng.uniform(-8, 0, never.shape)
    looks = rng.exponential(size=(4, *never.shape)) * scales
    looks[..., 1] = rng.integers(2, size=(4, 512))
    assert not has_memory(looks, ~never & (np.arange(6) != 1))
    looks[..., 0] = (rng.normal(size=(4, 512)) * scales[:, 0]).cumsum(0)
    assert has_memory(looks, never)
    looks[..., 0] = 0.5
    assert not has_memory(looks, never) and has_memory(looks, ~never & (np.arange(6) == 0))
