"""Evaluations that fail are counted, replicates are run, and nothing is evaluated twice."""

import math
import os
import pickle
import shutil
import signal
import stat
import threading
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.exceptions.warnings import UserInputWarning

from botorch_spacefill import DiscreteMeasure, QuadratureLoop, bayes_quad
from tests.loop.test_checkpoint import SQUARE, never, wave

posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX's modes or signals.")


def holed(X):
    return X[:, 1].where(X[:, 0] < 0.7, torch.nan)


def test_skipped_failures_are_counted_and_stated():
    calls = []
    with pytest.warns(InputDataWarning, match=r"\d+ of 20 evaluations failed.*fills in"):
        result = bayes_quad(
            lambda X: calls.append(X) or holed(X), SQUARE, 20, q=4, seed=0, on_failure="skip"
        )
    asked = torch.cat(calls)
    assert len(asked.unique(dim=0)) == len(asked) == 20
    assert torch.equal(result.X_failed, asked[asked[:, 0] >= 0.7]) and len(result.X_failed)
    assert torch.equal(result.X, asked[asked[:, 0] < 0.7])
    assert result.mean.item() == pytest.approx(0.5, abs=1e-3)
    assert f"failed={len(result.X_failed)}" in repr(result)
    assert torch.equal(pickle.loads(pickle.dumps(result)).X_failed, result.X_failed)


def test_failures_are_stated_after_restarts_too(tmp_path):
    options = {"checkpoint": tmp_path / "run.pt", "on_failure": "raise"}
    with pytest.warns(InputDataWarning, match="evaluations failed"):
        for restarts in range(20):  # noqa: B007
            try:
                result = bayes_quad(holed, SQUARE, 12, seed=0, **options)
                break
            except InputDataError as error:
                assert 'on_failure="skip"' in str(error)
    assert len(result.X_failed) == restarts > 0 and len(result.X) == 12 - restarts


def test_a_run_without_failures_has_none():
    assert bayes_quad(wave, SQUARE, 4, seed=0).X_failed.shape == (0, 2)
    with pytest.raises(ValueError, match="on_failure"):
        bayes_quad(never, SQUARE, 4, on_failure="ignore")


def test_when_all_fail_the_error_says_so():
    with pytest.raises(ValueError, match="All 6 evaluation") as caught:
        bayes_quad(lambda X: X[:, 0] / 0, SQUARE, 6, seed=0, on_failure="skip")
    assert len(caught.value.loop.X_failed) == 6


def test_one_lost_value_does_not_end_a_run():
    calls = []

    def f(X):
        calls.append(X)
        return X.sum(1) * (math.nan if len(calls) == 7 else 1)

    with pytest.warns(InputDataWarning, match="1 of 20 evaluations failed"):
        result = bayes_quad(f, SQUARE, 20, seed=0)
    assert len(calls) == 20 and torch.equal(result.X_failed, calls[6])
    assert result.mean.item() == pytest.approx(1, abs=1e-4)
    # It is no worse than an average of as many random points.
    assert result.variance < (2 / 12) / 19


@pytest.mark.sweep(0)
@pytest.mark.filterwarnings("ignore:.* evaluations failed")
@pytest.mark.parametrize("log_outcome", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_interval_allows_for_extreme_values_where_f_fails(seed, log_outcome):
    """The truth is exp(x + y) + 4 [x > 0.9], and the solver gives up on the second term."""

    def f(X):
        return X.sum(1).exp().where(X[:, 0] < 0.9, torch.nan)

    result = bayes_quad(f, SQUARE, 24, q=12, seed=seed, log_outcome=log_outcome)
    lower, upper = result.interval()
    assert lower < (math.e - 1) ** 2 + 0.4 < upper and upper - lower < 2.5


def test_only_a_failed_point_of_a_finite_measure_is_in_doubt():
    loop = QuadratureLoop(DiscreteMeasure([[0.0], [1.0], [2.0], [3.0]], [0.4, 0.3, 0.28, 0.02]))
    with pytest.warns(InputDataWarning, match="failed"):
        loop.tell([[0.0], [1.0], [2.0], [3.0]], [0.0, 1.0, 2.0, math.nan])
        lower, upper = loop.result().interval()
    assert 0.7 < lower < 0.86 + 0.02 * 1 and 0.86 + 0.02 * 5 < upper < 1.2


@pytest.mark.parametrize(("limit", "most"), [(0.0, 5), (0.5, 30)])
def test_many_failures_end_a_run_early(limit, most):
    with pytest.raises(InputDataError, match=r"at \d+ of \d+ point") as caught:
        bayes_quad(lambda X: X[:, 1].where(X[:, 0] < limit, torch.nan), SQUARE, 40, seed=0)
    assert len(caught.value.loop.X) + len(caught.value.loop.X_failed) <= most


def test_a_function_that_never_worked_costs_its_successor_nothing(tmp_path):
    with pytest.raises(InputDataError, match="NaN"):
        bayes_quad(lambda X: X[:, 0] * math.nan, SQUARE, 8, checkpoint=tmp_path / "run.pt")
    assert len(bayes_quad(wave, SQUARE, 8, checkpoint=tmp_path / "run.pt").X) == 8


@pytest.mark.sweep(0, 2)
@pytest.mark.parametrize("failure", [RuntimeError, KeyboardInterrupt, SystemExit])
def test_an_exception_names_a_file_that_resumes(failure, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    calls = []

    def fragile(X):
        calls.append(X)
        if len(calls) == 7:
            raise failure
        return wave(X)

    with pytest.raises(failure) as caught:
        bayes_quad(fragile, SQUARE, 8, seed=0)
    path = caught.value.checkpoint
    assert path in (caplog.text if failure is SystemExit else caught.value.__notes__[0])
    result = bayes_quad(fragile, SQUARE, 8, seed=0, checkpoint=path)
    assert len(calls) == 9 and torch.equal(result.X, torch.cat(calls[:6] + calls[7:]))
    assert not list(tmp_path.iterdir())


def test_values_are_saved_elsewhere_when_the_checkpoint_cannot_be(tmp_path):
    (folder := tmp_path / "lost").mkdir()

    def f(X):
        shutil.rmtree(folder)
        return wave(X)

    with pytest.raises(FileNotFoundError) as caught:
        bayes_quad(f, SQUARE, 8, q=4, checkpoint=folder / "run.pt")
    assert torch.equal(torch.load(caught.value.checkpoint)["Y"], wave(caught.value.loop.X))


def test_no_file_is_made_without_need(tmp_path, temporary_folder):
    before = set(Path(temporary_folder).iterdir())
    with pytest.raises(ZeroDivisionError) as caught:
        bayes_quad(lambda X: 1 / 0, SQUARE, 4)
    assert caught.value.checkpoint is None
    values = iter([1.0])
    with pytest.raises(StopIteration) as caught:
        bayes_quad(lambda X: next(values), SQUARE, 4, checkpoint=tmp_path / "run.pt")
    assert caught.value.checkpoint == str(tmp_path / "run.pt")
    assert set(Path(temporary_folder).iterdir()) == before


class Caching(Executor):
    """Answers a call that it has seen from memory, as Dask and Parsl can."""

    def __init__(self):
        self.known = {}

    def submit(self, function, *arguments):
        key = repr(arguments[1:])
        if key not in self.known:
            self.known[key] = Future()
            self.known[key].set_result(function(*arguments))
        return self.known[key]


def test_replicates_are_run_whatever_an_executor_caches():
    calls, three = [], DiscreteMeasure([[0.0], [1.0], [2.0]])

    def f(X):
        calls.append(X)
        return X[:, 0] + len(calls) % 2

    options = {"q": 12, "noisy": True, "numpy": True, "seed": 0}
    assert len(bayes_quad(f, three, 24, executor=Caching(), **options).X) == len(calls) == 24


def test_an_executor_without_batches_warns():
    with ThreadPoolExecutor(2) as pool:
        with pytest.warns(UserInputWarning, match="q=1"):
            bayes_quad(wave, SQUARE, 4, executor=pool, seed=0)
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserInputWarning)
            bayes_quad(wave, SQUARE, 4, q=2, executor=pool, seed=0)


def test_a_glance_at_a_live_checkpoint_writes_nothing(tmp_path):
    path, glances = tmp_path / "run.pt", []

    def watched(X):
        if glances:
            before = path.read_bytes(), path.stat().st_ino, tmp_path.stat().st_mtime_ns
            assert len(bayes_quad(wave, SQUARE, 2, checkpoint=path).X) == 4
            assert before == (path.read_bytes(), path.stat().st_ino, tmp_path.stat().st_mtime_ns)
        glances.append(X)
        return wave(X)

    result = bayes_quad(watched, SQUARE, 8, q=4, seed=0, checkpoint=path)
    assert torch.equal(bayes_quad(wave, SQUARE, 8, checkpoint=path).Y, result.Y)
    assert len(result.Y) == 8 and len(glances) == 2


def test_a_run_that_loses_its_file_saves_beside_it(tmp_path):
    path, calls = tmp_path / "run.pt", []

    def displaced(X):
        calls.append(X)
        if len(calls) == 2:
            bayes_quad(wave, SQUARE, 5, checkpoint=path)
        return wave(X)

    with pytest.raises(InputDataError, match="taken over") as caught:
        bayes_quad(displaced, SQUARE, 12, q=4, seed=0, checkpoint=path)
    (beside,) = set(tmp_path.iterdir()) - {path}
    assert str(beside) in str(caught.value)
    assert torch.equal(bayes_quad(wave, SQUARE, 8, checkpoint=beside).X, torch.cat(calls))
    assert len(bayes_quad(wave, SQUARE, 5, checkpoint=path).X) == 5


@posix
@pytest.mark.parametrize("mode", [0o600, 0o660])
def test_a_checkpoint_keeps_its_mode(tmp_path, mode):
    bayes_quad(wave, SQUARE, 3, seed=0, checkpoint=(path := tmp_path / "run.pt"))
    path.chmod(mode)
    bayes_quad(wave, SQUARE, 5, checkpoint=path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


@posix
@pytest.mark.parametrize("has_checkpoint", [True, False])
def test_the_same_call_after_an_interrupt_waits_for_the_running_jobs(tmp_path, has_checkpoint):
    calls, release = [], threading.Event()
    barrier = threading.Barrier(4, lambda: os.kill(os.getpid(), signal.SIGINT), timeout=30)

    def slow(X):
        calls.append(X)
        if len(calls) <= 4:
            barrier.wait()
            release.wait(30)
        return wave(X)

    with ThreadPoolExecutor(8) as pool:
        options = {"q": 4, "seed": 0, "executor": pool}
        path = tmp_path / "run.pt" if has_checkpoint else None
        with pytest.raises(KeyboardInterrupt) as caught:
            bayes_quad(slow, SQUARE, 4, checkpoint=path, **options)
        threading.Timer(0.5, release.set).start()
        result = bayes_quad(slow, SQUARE, 4, checkpoint=caught.value.checkpoint, **options)
    assert len(calls) == len(result.X) == 4
