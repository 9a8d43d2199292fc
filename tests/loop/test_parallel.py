"""Executors and threads lose no evaluation, and repeat none."""

import ctypes
import math
import multiprocessing
import pickle
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller

import numpy as np
import pytest
import torch

from botorch_spacefill import DesignEngine, DiscreteMeasure, QuadratureLoop, bayes_quad

UNIT, SQUARE = [[0.0], [1.0]], [[0.0, 0.0], [1.0, 1.0]]


def wave(X):
    return (3 * X[:, 0]).cos()


def test_a_batch_runs_at_once_and_one_failure_spares_the_rest():
    barrier = threading.Barrier(4, timeout=30)

    def together(X):
        if barrier.wait() == 0:
            raise OSError("The solver diverged.")
        return wave(X).item()

    with ThreadPoolExecutor(4) as pool, pytest.raises(OSError, match="diverged") as caught:
        bayes_quad(together, UNIT, 8, q=4, executor=pool, seed=0)
    assert (len(caught.value.loop.X), len(caught.value.loop.X_pending)) == (3, 1)


def test_a_job_that_outlives_an_interrupt_is_collected():
    calls, begun, release = [], threading.Event(), threading.Event()

    def slow(X):
        calls.append(X)
        if len(calls) == 2:
            begun.set()
            release.wait(30)
        return wave(X)

    class Interrupted(ThreadPoolExecutor):
        """Ctrl-C arrives with one job done, one running and one queued."""

        submitted = 0

        def submit(self, *arguments):
            self.submitted += 1
            if self.submitted == 4:
                begun.wait(30)
                raise KeyboardInterrupt
            return super().submit(*arguments)

    with Interrupted(1) as pool:
        with pytest.raises(KeyboardInterrupt) as caught:
            bayes_quad(slow, UNIT, 4, q=4, executor=pool, seed=0)
        loop = caught.value.loop
        assert len(loop.X) == 1 and len(pickle.loads(pickle.dumps(loop)).X_pending) == 3
        release.set()
    assert len(loop.run(slow, 4, q=4).X) == len(torch.cat(calls)) == 4


@pytest.fixture(scope="module")
def dask():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=4,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
            **options,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor(pure=False)


def test_dask_cluster(dask):
    def remote(X):
        sys.modules["distributed"].get_worker()  # Raises anywhere but on a worker.
        return (3 * X[:, 0]).cos()

    result = bayes_quad(remote, UNIT, 8, q=4, executor=dask, seed=0)
    with pytest.raises(ZeroDivisionError) as caught:
        bayes_quad(lambda X: 1 / int(X < 0.5), UNIT, 4, q=4, executor=dask, seed=0)
    assert torch.equal(result.X, bayes_quad(wave, UNIT, 8, q=4, seed=0).X)
    assert result.mean.item() == pytest.approx(math.sin(3) / 3, abs=1e-4)
    assert caught.value.loop.Y.tolist() == [1.0, 1.0]


def test_dask_keeps_a_result_that_needs_gradients(dask):
    result = bayes_quad(lambda X: X.requires_grad_() * 2, UNIT, 4, q=4, executor=dask, seed=0)
    assert torch.equal(result.Y, 2 * result.X[:, 0])


def test_dask_jobs_that_outlive_an_interrupt_are_not_repeated(dask, tmp_path):
    log, release, caller = tmp_path / "calls", tmp_path / "release", threading.get_ident()
    log.touch()

    def slow(X):
        with log.open("a") as file:
            file.write("call\n")
        for _ in range(3000):
            if release.exists():
                break
            time.sleep(0.02)
        return X

    def interrupt():
        for _ in range(3000):
            if log.read_text().count("call") == 4:
                break
            time.sleep(0.02)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(caller), ctypes.py_object(KeyboardInterrupt)
        )

    with pytest.raises(KeyboardInterrupt) as caught:
        threading.Thread(target=interrupt).start()
        bayes_quad(slow, UNIT, 4, q=4, executor=dask, seed=0)
    release.touch()
    result = caught.value.loop.run(slow, 4, q=4, executor=dask)
    assert len(result.X) == log.read_text().count("call") == 4


@pytest.mark.sweep(1)
@pytest.mark.parametrize("method", ["square", "requires_grad_"])
def test_a_process_pool_whose_workers_exit(method):
    f, context = methodcaller(method), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        result = bayes_quad(f, UNIT, 2, q=2, executor=pool, seed=0)
    assert result.Y.tolist() == f(result.X)[:, 0].tolist() and len(result.Y) == 2


def in_four_threads(work):
    """Return their results. Frequent switches bring out any race."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            return [future.result() for future in [pool.submit(work) for _ in range(4)]]
    finally:
        sys.setswitchinterval(interval)


def test_threads_share_a_loop():
    loop = QuadratureLoop(SQUARE, num_initial=8, seed=0)

    def work():
        asked = []
        for _ in range(6):
            asked.append(X := loop.ask())
            loop.tell(X, wave(X))
        return torch.cat(asked)

    X = torch.cat(in_four_threads(work)).unique(dim=0)
    assert len(X) == len(loop.X) == 24 and torch.equal(X, loop.X.unique(dim=0))
    assert torch.equal(loop.Y, wave(loop.X)) and len(loop.X_pending) == 0


def test_threads_that_run_one_loop_evaluate_each_point_once():
    loop, calls = QuadratureLoop(UNIT, seed=0), []
    results = in_four_threads(lambda: loop.run(lambda X: calls.append(X) or wave(X), 8))
    assert len(calls) == 8 and all(torch.equal(each.X, torch.cat(calls)) for each in results)


def test_threads_share_an_engine():
    engine, state = DesignEngine(SQUARE, seed=0), torch.get_rng_state()
    X = torch.cat(in_four_threads(lambda: torch.cat([engine.draw() for _ in range(8)])))
    assert sorted(X.tolist()) == sorted(DesignEngine(SQUARE, seed=0).draw(32).tolist())
    assert torch.equal(torch.get_rng_state(), state)


def test_dask_runs_every_replicate(dask):
    def f(X):
        return X[:, 0] + np.random.default_rng().normal()

    three = DiscreteMeasure([[0.0], [1.0], [2.0]])
    result = bayes_quad(f, three, 24, q=12, noisy=True, numpy=True, executor=dask, seed=0)
    assert len(result.Y.unique()) == 24 and result.variance > 0.1 / 24
