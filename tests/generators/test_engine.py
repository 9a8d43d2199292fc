"""One contract for DesignEngine, on every kind of space."""

import io
import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from gpytorch.kernels import RBFKernel
from scipy.stats import qmc
from torch import distributions

from botorch_spacefill import (
    DesignEngine,
    DesignSpace,
    DiscreteMeasure,
    GaussianMeasure,
    MixtureMeasure,
    ProductMaternKernel,
    ProductMeasure,
    squared_mmd,
)
from botorch_spacefill.spaces._view import view_of
from tests.spaces.helpers import box, counts, nonlinear, simplex

SPACES = {
    "box": box(2, -1, 3),
    "float32 box": box(2, 1000, 1001, torch.float32),
    "log scale": DesignSpace(box(2, 1e-3), log_dims=[0]),
    "gaussian": GaussianMeasure([0, 1], [[1, 0.5], [0.5, 2]]),
    "product": ProductMeasure(distributions.Exponential(1.0), [[0], [1]]),
    "mixture": MixtureMeasure([box(2), box(2, 2, 3)], [0.5, 0.5]),
    "sample": DiscreteMeasure(np.random.default_rng(0).normal(size=(200, 2))),
    "simplex": simplex(2, torch.float32),
    "curved": nonlinear(box(2), lambda x: 1 - x.norm()),
    "mixed": DesignSpace(box(2, 0, 2), cat_dims={1: range(3)}),
    "finite": DesignSpace(box(2, 0, 5), discrete_dims=dict.fromkeys([0, 1], range(6))),
}


@pytest.fixture(scope="module", params=SPACES)
def space(request):
    return SPACES[request.param]


@pytest.fixture(scope="module")
def shared(space):
    engine = DesignEngine(space, seed=3)
    return engine, engine.draw(20)


@pytest.fixture
def engine(shared):
    return shared[0].reset()


@pytest.fixture
def sequence(shared):
    return shared[1]


class TestContract:
    def test_points_are_distinct_and_inside(self, space, sequence):
        assert sequence.shape == (20, 2) and sequence.dtype == space.dtype
        assert len(sequence.unique(dim=0)) == 20 and sequence.isfinite().all()
        if isinstance(space, DesignSpace):
            assert view_of(space).contains(sequence).all()
        elif isinstance(space, torch.Tensor):
            assert torch.equal(sequence.clamp(*space), sequence)

    def test_how_the_draws_are_split_does_not_matter(self, engine, sequence):
        parts = [engine.draw(n) for n in (0, 13, 0, 1, 6)]
        assert torch.equal(torch.cat(parts), sequence)

    def test_returned_points_belong_to_the_caller(self, engine, sequence):
        engine.draw(2).zero_()
        assert torch.equal(engine.draw(2), sequence[2:4])

    def test_observed_points_are_not_drawn(self, engine, sequence):
        X = engine.observe(sequence[:6]).draw(6)
        assert len(torch.cat([X, sequence[:6]]).unique(dim=0)) == 12

    def test_observing_what_was_drawn_changes_nothing(self, engine, sequence):
        assert torch.equal(engine.observe(engine.draw(5)).observe([]).draw(3), sequence[5:8])

    def test_a_saved_state_resumes_exactly(self, space, engine, sequence):
        engine.draw(9)
        engine.observe(sequence[-2:]).draw(2)
        file = io.BytesIO()
        torch.save(engine.state_dict(), file)
        resumed = DesignEngine(space, seed=99)
        resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert torch.equal(resumed.draw(8), engine.draw(8))

    def test_seeds_differ_and_leave_global_state_alone(self, space, sequence):
        state = torch.get_rng_state()
        assert not torch.equal(DesignEngine(space, seed=4).draw(12), sequence[:12])
        assert torch.equal(state, torch.get_rng_state())

    def test_bad_input_is_refused_and_changes_nothing(self, engine, sequence):
        for n in (-1, 1.5, 10**9):
            with pytest.raises(ValueError, match=r"^n "):
                engine.draw(n)
        with pytest.raises(InputDataError, match="infinite"):
            engine.observe([[0, math.inf]])
        with pytest.raises(BotorchTensorDimensionError, match="3 columns"):
            engine.observe([[0, 0, 0]])
        assert torch.equal(engine.draw(2), sequence[:2])


@pytest.mark.filterwarnings("error")
def test_every_total_beats_the_median_sobol_set():
    engine, kernel = DesignEngine(box(3), seed=0), ProductMaternKernel(lengthscale=1 / 3)
    sets = torch.tensor(np.stack([qmc.Sobol(3, seed=seed).random(32) for seed in range(21)]))
    X = torch.cat([engine.draw(n) for n in (13, 7, 9)])
    for n in (13, 20, 29):
        assert (
            squared_mmd(X[:n], kernel, box(3)) < squared_mmd(sets[:, :n], kernel, box(3)).median()
        )


def test_levels_are_balanced_at_every_size():
    levels = {column: range(3 + column % 3) for column in range(9)}
    X = DesignEngine(DesignSpace(box(10, 0, 4), cat_dims=levels), seed=0).draw(17)
    for n in range(5, 18):
        for column, values in levels.items():
            uses = counts(X[:n, column])
            assert len(uses) == len(values) and max(uses) - min(uses) <= 1


@pytest.mark.parametrize(
    ("space", "size"), [(SPACES["finite"], 36), (box(1, 2**23, 2**23 + 3, torch.float32), 4)]
)
def test_running_out_is_refused_and_loses_nothing(space, size):
    engine = DesignEngine(space, seed=0)
    first = engine.draw(2)
    with pytest.raises(ValueError, match=f"only {size - 2} distinct"):
        engine.draw(size - 1)
    assert len(torch.cat([first, engine.draw(size - 2)]).unique(dim=0)) == size


def test_the_baseline_and_lengthscales_outlast_reset_and_travel_with_the_state():
    kernel = RBFKernel(ard_num_dims=2)
    kernel.lengthscale = torch.tensor([0.1, 2.0])
    engine = DesignEngine(box(2), X_baseline=[[0.5, 0.5]], kernel=kernel, seed=0)
    X, plain = engine.draw(5), DesignEngine(box(2), X_baseline=[[0.5, 0.5]], seed=0)
    assert not torch.equal(plain.draw(5), X)
    plain.load_state_dict(engine.state_dict())
    for twin in (engine, plain, pickle.loads(pickle.dumps(engine))):
        assert torch.equal(twin.reset().draw(5), X)


def test_foreign_states_are_refused():
    engine = DesignEngine(simplex(2))
    with pytest.raises(ValueError, match="has version 2"):
        engine.load_state_dict({**engine.state_dict(), "version": 2})
    for state, message in (
        ({"version": 1}, "lacks"),
        (DesignEngine(box(2)).state_dict(), "another kind of space"),
    ):
        with pytest.raises(InputDataError, match=message):
            engine.load_state_dict(state)


@pytest.mark.parametrize("name", ["box", "mixed"])
def test_states_of_version_one_still_open(name):
    path = Path(__file__).parents[1] / "fixtures" / "design_engine_v1.pt"
    state = torch.load(path, weights_only=True)[name]
    engine = DesignEngine(SPACES[name])
    engine.load_state_dict(state)
    torch.testing.assert_close(engine.state_dict(), state, rtol=0, atol=0)
    points = torch.cat([state["baseline"], state["observed"], state["drawn"], engine.draw(3)])
    assert len(points.unique(dim=0)) == 1 + 1 + 4 + 3


@pytest.mark.parametrize("d", [1, 2])
def test_every_seed_has_its_own_points_and_all_are_stratified(d):
    designs = [DesignEngine([[0] * d, [1] * d], seed=seed).draw(8) for seed in range(20)]
    assert len({tuple(sorted(map(tuple, X.round(decimals=9).tolist()))) for X in designs}) == 20
    for X in designs:
        assert ((8 * X.sort(0).values - torch.arange(8)[:, None] - 0.5).abs() < 0.3).all()
