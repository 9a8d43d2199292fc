"""Evaluations that fail are counted, replicates are run, and nothing is evaluated twice."""

import os
import pickle
import signal
import stat
import threading
import warnings
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from botorch.exceptions.warnings import UserInputWarning

from botorch_spacefill import DiscreteMeasure, bayes_quad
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
    with pytest.warns(InputDataWarning, match="evaluations failed"):
        for restarts in range(20):  # noqa: B007
            try:
                result = bayes_quad(holed, SQUARE, 12, seed=0, checkpoint=tmp_path / "run.pt")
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
            assert len(bayes_quad(never, SQUARE, 2, checkpoint=path).X) == 4
            assert before == (path.read_bytes(), path.stat().st_ino, tmp_path.stat().st_mtime_ns)
        glances.append(X)
        return wave(X)

    result = bayes_quad(watched, SQUARE, 8, q=4, seed=0, checkpoint=path)
    assert torch.equal(bayes_quad(never, SQUARE, 8, checkpoint=path).Y, result.Y)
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
    assert torch.equal(bayes_quad(never, SQUARE, 8, checkpoint=beside).X, torch.cat(calls))
    assert len(bayes_quad(never, SQUARE, 5, checkpoint=path).X) == 5


@posix
@pytest.mark.parametrize("mode", [0o600, 0o660])
def test_a_checkpoint_keeps_its_mode(tmp_path, mode):
    bayes_quad(wave, SQUARE, 3, seed=0, checkpoint=(path := tmp_path / "run.pt"))
    path.chmod(mode)
    bayes_quad(wave, SQUARE, 5, checkpoint=path)
    assert stat.S_IMODE(path.stat().st_mode) == mode


@posix
def test_the_same_call_after_an_interrupt_waits_for_the_running_jobs(tmp_path):
    calls, release = [], threading.Event()
    barrier = threading.Barrier(4, lambda: os.kill(os.getpid(), signal.SIGINT), timeout=30)

    def slow(X):
        calls.append(X)
        if len(calls) <= 4:
            barrier.wait()
            release.wait(30)
        return wave(X)

    with ThreadPoolExecutor(8) as pool:
        options = {"q": 4, "seed": 0, "executor": pool, "checkpoint": tmp_path / "run.pt"}
        with pytest.raises(KeyboardInterrupt):
            bayes_quad(slow, SQUARE, 4, **options)
        threading.Timer(0.5, release.set).start()
        result = bayes_quad(slow, SQUARE, 4, **options)
    assert len(calls) == len(result.X) == 4
