"""A checkpoint survives a kill, and a file that cannot be used is left alone."""

import pickle
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from botorch.exceptions import InputDataError
from scipy.linalg import hadamard
from torch import distributions

from botorch_spacefill import (
    DesignSpace,
    DiscreteMeasure,
    GaussianMeasure,
    QuadratureLoop,
    bayes_quad,
)

SQUARE = [[0.0, 0.0], [1.0, 1.0]]
KILLED = """
import os, sys
from botorch_spacefill import bayes_quad

calls = []

def f(x):
    if len(calls) == 9:
        os._exit(7)  # As a kill does, it runs no handler.
    calls.append(x)
    return (3 * x.sum()).cos()

bayes_quad(f, [[0, 0], [1, 1]], 14, q=4, seed=0, vectorized=False, checkpoint=sys.argv[1])
"""


def wave(X):
    return (3 * X.sum(-1)).cos()


def never(X):
    pytest.fail("f was called")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def test_the_same_call_resumes_after_a_kill(path):
    assert subprocess.run([sys.executable, "-c", KILLED, path], check=False).returncode == 7
    calls, options = [], {"q": 4, "seed": 0, "vectorized": False}
    resumed = bayes_quad(
        lambda x: calls.append(x) or wave(x), SQUARE, 14, checkpoint=path, **options
    )
    whole = bayes_quad(wave, SQUARE, 14, **options)
    assert torch.equal(resumed.X, whole.X) and resumed.mean == whole.mean
    # The function is written differently, so one stored point is tried before the five new ones.
    assert torch.equal(torch.stack(calls[1:]), whole.X[9:]) and calls[0] in whole.X[:9]
    assert bayes_quad(wave, SQUARE, 14, checkpoint=path, **options).mean == whole.mean
    assert list(path.parent.iterdir()) == [path]


def test_a_larger_budget_goes_on_and_no_seed_is_needed(path):
    first = bayes_quad(wave, SQUARE, 6, checkpoint=str(path))
    more = bayes_quad(wave, SQUARE, 10, checkpoint=str(path))
    assert len(more.X) == 10 and torch.equal(more.X[:6], first.X)


def test_each_job_of_a_batch_is_saved_as_it_ends(path):
    saved = []

    def f(X):
        saved.append(len(torch.load(path, weights_only=True)["Y"]))
        return wave(X)

    class OneAtATime(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            future.result()
            return future

    with OneAtATime(1) as pool:
        bayes_quad(f, SQUARE, 4, q=4, executor=pool, checkpoint=path, seed=0)
    assert saved == [0, 1, 2, 3]


def test_a_checkpoint_is_a_state(path):
    result, loop = bayes_quad(wave, SQUARE, 5, checkpoint=path, seed=0), QuadratureLoop(SQUARE)
    loop.load_state_dict(torch.load(path, weights_only=True))
    assert loop.result().mean == result.mean


def test_the_stored_checkpoint_opens(path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "checkpoint_v2.pt", path)
    assert_refused(path, GaussianMeasure([0.0, 1.0], [1.0, 5.0]), "measure")
    result = bayes_quad(never, GaussianMeasure([0.0, 1.0], [1.0, 4.0]), 10, checkpoint=path)
    assert torch.equal(result.Y, result.X**2)
    assert result.mean.tolist() == pytest.approx([1, 5], rel=0.02)


def thin_box(width):
    """The earlier sampler did not mix in this rotated box, beside four optional columns."""
    rows = hadamard(8) / 8**0.5
    limits = zip(rows, [width] * 5 + [0.15] * 3, strict=True)
    constraints = [
        (list(range(8)), (sign * row).tolist(), sign * row.sum() / 2 - half)
        for row, half in limits
        for sign in (1, -1)
    ]
    bounds = [[0] * 8 + [0.2] * 4, [1] * 12]
    return DesignSpace(bounds, inequality_constraints=constraints, optional_dims=[8, 9, 10, 11])


def test_a_checkpoint_from_an_earlier_sampler_opens(path):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "checkpoint_v2_optional.pt", path)
    assert_refused(path, thin_box(0.0003), "measure")
    result = bayes_quad(never, thin_box(0.003), 4, checkpoint=path)
    assert torch.equal(result.Y, result.X.sum(1)) and len(result.X) == 4


def assert_refused(path, measure, reason):
    before = path.read_bytes()
    with pytest.raises(InputDataError, match=rf"run\.pt.*{reason}"):
        bayes_quad(never, measure, 8, checkpoint=path, seed=0)
    assert path.read_bytes() == before


def test_damaged_files_are_refused(path):
    result = bayes_quad(wave, SQUARE, 4, checkpoint=path, seed=0)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(result.Y.numpy().tobytes()) + 3] ^= 1
    for contents in (b"", b"x,y\n1,2\n", whole[: len(whole) // 2], flipped):
        path.write_bytes(contents)
        assert_refused(path, SQUARE, "damaged")
    for other in ({"weights": torch.ones(3)}, torch.ones(3)):
        torch.save(other, path)
        assert_refused(path, SQUARE, "cannot be used")


def test_loading_runs_no_pickled_code(path):
    class Touch:
        def __reduce__(self):
            return Path.touch, (path.with_name("touched"),)

    for save in (torch.save, lambda value, file: file.write_bytes(pickle.dumps(value))):
        save({"version": 2, "X": Touch()}, path)
        assert_refused(path, SQUARE, "damaged")
    assert not path.with_name("touched").exists()


def triangle(bound):
    return DesignSpace(SQUARE, inequality_constraints=[([0, 1], [-1, -1], -bound)])


@pytest.mark.parametrize(
    ("saved", "other"),
    [
        (SQUARE, [[0.0, 0.0], [1.0, 2.0]]),
        (SQUARE, [[0.0], [1.0]]),
        (SQUARE, distributions.Beta(torch.ones(2), torch.tensor([1.0, 1.1]))),
        (GaussianMeasure([0.0], [1.0]), GaussianMeasure([0.02], [1.0])),
        (GaussianMeasure([0, 0], [1, 1]), GaussianMeasure([0, 0], [[1, 0.3], [0.3, 1]])),
        (triangle(1.0), triangle(1.2)),
        (distributions.Normal(0.0, 1.0), distributions.StudentT(20.0)),
        ({"a": (0, 1), "k": [0, 1, 2]}, {"a": (0, 1), "k": [0, 0.9, 2]}),
        (DiscreteMeasure([[0], [1], [2]]), DiscreteMeasure([[0], [1], [2]], [0.4, 0.3, 0.3])),
    ],
)
def test_a_file_for_another_measure_is_refused(path, saved, other):
    bayes_quad(wave, saved, 3, checkpoint=path, seed=0)
    assert_refused(path, other, "measure")
    assert len(bayes_quad(wave, saved, 3, checkpoint=path).X) == 3


def test_the_same_levels_in_another_dtype_are_the_same_measure(path):
    levels = torch.tensor([[0.1], [0.3], [0.7], [0.9]], dtype=torch.float64)
    first = bayes_quad(wave, DiscreteMeasure(levels), 3, checkpoint=path, seed=0)
    again = bayes_quad(wave, DiscreteMeasure(levels.float()), 3, checkpoint=path)
    assert torch.equal(again.X, first.X.float())


def test_neither_of_two_diverged_runs_is_overwritten(path):
    bayes_quad(wave, SQUARE, 3, checkpoint=path, seed=0)
    loop, before = QuadratureLoop(SQUARE, seed=1), path.read_bytes()
    loop.tell([[0.5, 0.5]], [1.0])
    with pytest.raises(InputDataError, match="the other lacks"):
        loop.run(never, 8, checkpoint=path)
    assert path.read_bytes() == before and loop.Y.tolist() == [1.0]


def test_a_path_that_cannot_be_written_fails_before_any_evaluation(path):
    with pytest.raises(FileNotFoundError, match=r"run\.pt"):
        bayes_quad(never, SQUARE, 3, checkpoint=path.parent / "absent" / path.name)
    with pytest.raises(InputDataError, match="not a file"):
        bayes_quad(never, SQUARE, 3, checkpoint=path.parent)
