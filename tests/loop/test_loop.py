"""Ask and tell, saved states, and evaluations that must not be lost."""

import io
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import (
    BotorchError,
    BotorchTensorDimensionError,
    InputDataError,
    InputDataWarning,
)
from torch.testing import assert_close

from botorch_spacefill import DiscreteMeasure, QuadratureLoop, bayes_quad, propagate

UNIT = [[0.0], [1.0]]
EXACT = math.sin(3) / 3


def wave(X):
    return (3 * X[:, 0]).cos()


def started(steps=2):
    loop = QuadratureLoop(UNIT, num_initial=3, seed=0)
    for _ in range(steps):
        X = loop.ask(2)
        loop.tell(X, wave(X))
    return loop


def test_starts_in_the_strata_that_earlier_points_left_empty():
    loop = QuadratureLoop(UNIT, num_initial=5, seed=3)
    loop.tell([[0.1], [0.2]], np.array([[1.0], [2.0]]))
    assert sorted((5 * loop.ask(3)[:, 0]).long().tolist()) == [2, 3, 4]


def test_pending_points_repel_and_may_return_rounded_in_any_order():
    loop = started()
    X = torch.cat([loop.ask(2), loop.ask(0), loop.ask(1)])
    assert torch.equal(loop.X_pending, X) and len(X.unique()) == 3
    assert torch.equal(X[:2], started().ask(3)[:2])
    loop.tell(X[[2, 0]].float(), wave(X[[2, 0]]).tolist())
    assert torch.equal(loop.X_pending, X[1:2]) and len(loop.X) == len(loop.Y) == 6


@pytest.mark.parametrize("steps", [0, 1, 3])
def test_a_saved_loop_continues_as_the_original_does(steps):
    loop, restored, file = started(steps), QuadratureLoop(UNIT), io.BytesIO()
    loop.ask(1)
    torch.save(loop.state_dict(), file)
    restored.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    if steps:
        loop.result()  # Looking must change nothing.
    copies = (loop, restored, pickle.loads(pickle.dumps(loop)))
    first, *others = (each.run(wave, 9, q=3) for each in copies)
    for other in others:
        assert_close((other.X, other.history), (first.X, first.history), rtol=0, atol=0)


@pytest.mark.parametrize("version", [1, 2])
def test_stored_formats_open_whole(version):
    path = Path(__file__).parents[1] / "fixtures" / f"quadrature_loop_v{version}.pt"
    state, loop = torch.load(path, weights_only=True), QuadratureLoop(UNIT)
    loop.load_state_dict(state)
    assert (len(loop.X), len(loop.X_pending), len(loop.X_failed)) == (6, 1, 1)
    kept = state.keys() - {"version", "fit"}  # A fit follows from the rest.
    assert_close(*({key: each[key] for key in kept} for each in (loop.state_dict(), state)))
    result = loop.run(wave, 12)
    assert result.mean.item() == pytest.approx(EXACT, abs=1e-5)
    assert torch.equal(result.X[:7], torch.cat([state["X"], state["pending"]]))
    assert set(state["history"][:, 0].tolist()) <= set(result.history.n.tolist())
    with pytest.raises(ValueError, match="version"):
        loop.load_state_dict({**state, "version": 99})
    with pytest.raises(ValueError, match="measure"):
        QuadratureLoop([[0], [2]]).load_state_dict(state)


@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt, SystemExit])
def test_an_exception_carries_the_finished_evaluations(failure):
    seen = []

    def fragile(X):
        if len(seen) == 6:
            raise failure
        seen.append(X.clone())
        X.zero_()  # It may even overwrite its argument.
        return wave(seen[-1])

    with pytest.raises(failure) as caught:
        bayes_quad(fragile, UNIT, 8, seed=0)
    loop = caught.value.loop
    assert torch.equal(loop.X, torch.cat(seen)) and torch.equal(loop.Y, wave(loop.X))
    assert torch.equal(loop.run(wave, 8).X, bayes_quad(wave, UNIT, 8, seed=0).X)


def test_nan_costs_only_its_own_point():
    def holed(X):
        return torch.where(torch.arange(len(X)) == 1, math.nan, wave(X))

    with pytest.raises(InputDataError, match="NaN") as caught:
        bayes_quad(holed, UNIT, 10, q=5, seed=0, on_failure="raise")
    loop = caught.value.loop
    assert (len(loop.X), len(loop.X_failed), len(loop.X_pending)) == (4, 1, 0)
    result = loop.run(wave, 10, q=5)
    assert len(result.X) == 9 and not torch.isin(loop.X_failed, result.X).any()
    with pytest.warns(InputDataWarning, match="X_failed"):
        loop.tell([[0.25], [0.75]], [math.inf, 1.0])
    assert (len(loop.X), len(loop.X_failed)) == (10, 2)


def test_a_failed_fit_or_a_wrong_shape_loses_nothing():
    with pytest.raises(InputDataError, match="overflows") as caught:
        bayes_quad(lambda X: 1e300 * wave(X), UNIT, 8, seed=0)
    assert torch.equal(caught.value.loop.Y, 1e300 * wave(caught.value.loop.X))
    assert len(caught.value.loop.Y) == 4
    with pytest.raises(BotorchTensorDimensionError, match="one value") as caught:
        bayes_quad(lambda X: X.repeat(2, 1), UNIT, 8, seed=0)
    assert torch.equal(caught.value.output[:1], caught.value.loop.X_pending)


def test_outcomes_are_matched_by_name_even_after_a_restart():
    loop, resumed = QuadratureLoop({"x": (0, 1)}, seed=0), QuadratureLoop({"x": (0, 1)})
    runs = pd.DataFrame({"x": np.linspace(0, 1, 8)})
    runs = runs.assign(y=runs.x, z=10 + runs.x**2, y_var=1e-8, z_var=1e-6)
    loop.tell(runs[:4], runs[:4][["y", "z"]], runs[:4][["z_var", "y_var"]])
    resumed.load_state_dict(loop.state_dict())
    resumed.tell(runs[4:], ["z", "y"], ["z_var", "y_var"])
    assert resumed.Y.tolist() == runs[["y", "z"]].to_numpy().tolist()
    assert resumed.state_dict()["Yvar"].tolist() == [[1e-8, 1e-6]] * 8
    result = resumed.result()
    assert result.mean.tolist() == pytest.approx([1 / 2, 31 / 3], abs=2e-3)
    assert propagate(result.surrogate, {"x": (0, 1)}).mean().names == ("y", "z")
    with pytest.raises(InputDataError, match="matched by name"):
        resumed.tell({"x": [0.5]}, {"y": [0.5], "w": [1.0]})
    with pytest.raises(InputDataError, match="index"):
        resumed.tell(runs, runs[["y", "z"]][::-1])
    assert len(resumed.X) == 8


@pytest.mark.parametrize("measure", [{"x": (0, 1)}, UNIT])
def test_a_file_of_results_is_told(measure, tmp_path):
    (path := tmp_path / "results.csv").write_text("y,x\n2,0.25\n,0.5\n4,0.75\n")
    loop = QuadratureLoop(measure, seed=0)
    with pytest.warns(InputDataWarning, match="X_failed"):
        loop.tell(path, "y")
    assert (loop.X.tolist(), loop.Y.tolist()) == ([[0.25], [0.75]], [2, 4])
    assert loop.X_failed.tolist() == [[0.5]]


def test_values_finer_than_the_measures_dtype_are_not_rounded():
    result = bayes_quad(lambda X: 1e9 + 10 * X[:, 0].double(), torch.tensor(UNIT), 6, seed=0)
    assert torch.equal(result.Y, 1e9 + 10 * result.X[:, 0].double())
    assert result.mean.item() - 1e9 == pytest.approx(5, abs=1e-2)


def test_many_and_repeated_points():
    loop, X = QuadratureLoop(UNIT, seed=0), torch.linspace(0, 1, 225).double().repeat(2)[:, None]
    loop.tell(X, wave(X))
    assert loop.result().mean.item() == pytest.approx(EXACT, abs=1e-7)


def test_bad_input_changes_nothing():
    loop = started()
    before = loop.state_dict()
    for X, Y in (
        ([[math.nan]], [1]),
        ([[0, 0]], [1]),
        ([[0]], [1, 2]),
        ([[0]], ["a"]),
        ([[0]], None),
    ):
        with pytest.raises(BotorchError):
            loop.tell(X, Y)
    for call in (
        lambda: loop.ask(10**9),
        lambda: loop.ask(-1),
        lambda: loop.tell(torch.zeros(2001, 1), torch.zeros(2001)),
        lambda: loop.result().interval(95),
        QuadratureLoop(UNIT).result,
        lambda: QuadratureLoop(DiscreteMeasure([[0.0], [1.0]])).ask(3),
    ):
        with pytest.raises(ValueError):
            call()
    loop.tell([], [])
    after = loop.state_dict()
    assert after.pop("goal") == before.pop("goal")
    assert_close(after, before)
