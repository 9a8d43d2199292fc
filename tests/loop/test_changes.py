"""Stored values never answer for another function, and the same one repeats no evaluation."""

import math
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from botorch.exceptions import InputDataError, InputDataWarning
from hypothesis import given
from hypothesis import strategies as st

from botorch_spacefill import QuadratureLoop, bayes_quad, log_evidence
from botorch_spacefill.loop._running.fingerprint import fingerprint, is_known
from botorch_spacefill.loop._running.function import Caller
from tests.loop.test_checkpoint import SQUARE, never, wave

FIXTURES = Path(__file__).parents[1] / "fixtures"
IMPORTS = """
import dataclasses, functools, os, types, numpy as np, pandas as pd, torch
from scipy import interpolate, stats
"""
# Each defines an f that depends on K in a way of its own.
SCRIPTS = [
    "f = lambda X: X + K",
    "def f(X): return [x + K for x in X]",
    "def f(X, k=K): return X + k",
    "def f(X, *, k=K): return X + k",
    "f = (lambda k: lambda X: X + k)(K)",
    "k = {'a': [K], 'b': {'x', 'y', 'z'}}\ndef g(): return k['a'][0]\nf = lambda X: X + g()",
    "k = np.full((40, 40), 1.0); k[20, 20] = K\nf = lambda X: X + k.sum()",
    "k = pd.DataFrame({'a': [K], 'b': ['x']})\nf = lambda X: X + k.a[0]",
    "f = functools.partial(torch.add, other=torch.tensor(K))",
    "f = stats.norm(K).logpdf",
    "f = interpolate.interp1d([0, 1], [0, K])",
    "f = torch.nn.Linear(1, 1, bias=False); f.weight.data.fill_(K)",
    "f = torch.no_grad()(lambda X: X + K)",
    "g = functools.cache(lambda: K)\nf = lambda X: X + g()",
    "m = types.ModuleType('settings'); m.k = K\nf = lambda X: X + m.k",
    "class A:\n def __call__(self, X): return X + K\nf = A()",
    "class A:\n k = property(lambda self: K)\nclass B(A):\n def g(s, X): return X + s.k\nf = B().g",
    "class A:\n @staticmethod\n def g(X): return X + K\nf = lambda X: A.g(X)",
    "@dataclasses.dataclass\nclass A:\n k: int\n def __call__(s, X): return X + s.k\nf = A(K)",
    "def f(X): return X + f.k\nf.k = K",
    "def f(X):\n import math\n return f(X - 1) if X.any() else math.pi * K",
    "rng = np.random.default_rng()\nf = lambda X: X + K * rng.normal()",
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.pt"


def fingerprint_of(f):
    return fingerprint(Caller(f, True, False))


def defined(script, k):
    exec(IMPORTS + script.replace("K", str(k)), names := {})
    return fingerprint_of(names["f"])


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_change_is_noticed_wherever_it_is(script):
    assert is_known(defined(f"# A new comment.\n{script}", 2), defined(script, 2))
    assert not is_known(defined(script, 3), defined(script, 2))


@pytest.mark.parametrize(
    "script",
    [
        "k = (K for _ in 'ab')\nf = lambda X: X + next(k)",
        "k = K\nf = lambda X: eval('X + k')",
        "def f(X):\n import not_yet_imported",
    ],
)
def test_what_cannot_be_read_counts_as_changed(script):
    assert not is_known(defined(script, 2), defined(script, 2))


@pytest.mark.parametrize("read", ["os.environ['OFFSET']", "os.getenv('OFFSET')"])
def test_a_change_in_the_environment_is_noticed(read, monkeypatch):
    before = defined(script := f"f = lambda X: X + float({read})", 0)
    assert is_known(defined(script, 0), before)
    monkeypatch.setenv("OFFSET", "1")
    assert not is_known(defined(script, 0), before)


NESTED = st.recursive(
    st.none() | st.integers(0, 2) | st.text("ab", max_size=2),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text("ab", max_size=1), inner),
    max_leaves=5,
)


@given(NESTED, NESTED)
def test_closures_are_told_apart_by_value(first, second):
    known, same, other = (
        fingerprint_of((lambda k: lambda X: k)(eval(repr(each)))) for each in (first, first, second)
    )
    assert is_known(same, known) and is_known(other, known) == (repr(first) == repr(second))


def test_another_process_finds_the_same_fingerprints():
    code = f"from {__name__} import *; print([defined(script, 2) for script in SCRIPTS])"
    options = {"env": {**os.environ, "PYTHONHASHSEED": "1"}, "cwd": FIXTURES.parents[1]}
    printed = subprocess.check_output([sys.executable, "-c", code], text=True, **options)
    assert printed.strip() == str([defined(script, 2) for script in SCRIPTS])


def total(X):
    return X.sum(1)


@pytest.mark.parametrize(
    "other",
    [
        lambda X: 100 + total(X),
        lambda X: total(X) * (1 + 1e-7),
        lambda X: total(X).clamp_max(1),
        lambda X: total(X) * math.nan,
        lambda X: X,
    ],
)
def test_another_function_is_refused_after_one_call(path, other):
    loop, calls = QuadratureLoop(SQUARE, seed=0), []
    loop.run(total, 4, q=4, checkpoint=path)
    before = path.read_bytes()
    for n in (4, 8):
        with pytest.raises(InputDataError, match=r"run\.pt holds the values of another function"):
            bayes_quad(lambda X: calls.append(X) or other(X), SQUARE, n, checkpoint=path)
    with pytest.raises(InputDataError, match="This loop holds"):
        loop.run(other, 8)
    assert len(torch.cat(calls)) == 2 and path.read_bytes() == before and len(loop.X) == 4


@pytest.mark.filterwarnings("ignore:The run has not settled")
def test_another_likelihood_is_refused(path):
    def likelihood(rate):
        return lambda X: (-rate * (X - 0.3).square().sum(1)).where(X[:, 0] < 0.5, -torch.inf)

    log_evidence(likelihood(50), SQUARE, 6, q=6, num_initial=6, seed=0, checkpoint=path)
    with pytest.raises(InputDataError, match="another function"):
        log_evidence(likelihood(51), SQUARE, 6, checkpoint=path)


def test_another_seed_is_refused(path):
    first = bayes_quad(total, SQUARE, 4, seed=0, checkpoint=path)
    with pytest.raises(InputDataError, match="seed=0, not 1"):
        bayes_quad(total, SQUARE, 4, seed=1, checkpoint=path)
    assert torch.equal(bayes_quad(total, SQUARE, 4, checkpoint=path).X, first.X)


def test_a_refused_file_leaves_the_loop_as_it_was(path):
    bayes_quad(total, SQUARE, 4, seed=0, checkpoint=path)
    loop = QuadratureLoop(SQUARE)
    with pytest.raises(InputDataError, match="another function"):
        loop.run(wave, 4, checkpoint=path)
    assert not len(loop.X)


def test_a_rewritten_function_is_tried_once_and_on_the_executor(path):
    bayes_quad(lambda X: total(X).float(), SQUARE, 4, seed=0, checkpoint=path)
    threads = []

    def rewritten(X):
        threads.append(sys.modules["threading"].current_thread().name)
        return (X.float() / 3).sum(1) * 3

    with ThreadPoolExecutor(1, "worker") as pool:
        result = bayes_quad(rewritten, SQUARE, 6, q=2, checkpoint=path, executor=pool)
    assert len(result.X) == 6 and threads == ["worker_0"] * 3


def test_a_file_that_f_reads_counts_but_not_its_own_log(path):
    deck, log, calls = path.with_name("deck"), path.with_name("log"), []
    deck.write_text("1")
    log.touch()

    def f(X):
        calls.append(X)
        with log.open("a") as file:
            file.write(".")
        return total(X) + float(deck.read_text())

    for n in (3, 4, 4):
        bayes_quad(f, SQUARE, n, checkpoint=path)
    calls.clear()  # As in a new process.
    bayes_quad(f, SQUARE, 4, checkpoint=path)
    assert log.read_text() == "...."
    deck.write_text("10")
    with pytest.raises(InputDataError, match="another function"):
        bayes_quad(f, SQUARE, 4, checkpoint=path)


@pytest.mark.sweep(0)
@pytest.mark.parametrize("seed", range(8))
def test_noise_is_not_taken_for_a_change(path, seed):
    def noisy(offset, deviation=0.1):
        return lambda X: offset + total(X) + deviation * torch.randn(len(X))

    torch.manual_seed(seed)
    options = {"noisy": True, "checkpoint": path, "q": 12, "num_initial": 12}
    first = bayes_quad(noisy(0), SQUARE, 12, **options)
    # The second is as if the fit had put the noise far too low.
    for same in (noisy(0.0), noisy(0, 10)):
        with pytest.warns(InputDataWarning, match="could hide a change"):
            assert torch.equal(bayes_quad(same, SQUARE, 12, **options).Y, first.Y)
    with pytest.raises(InputDataError, match="more than noise"):
        bayes_quad(noisy(2), SQUARE, 12, **options)


def test_a_file_without_a_fingerprint_resumes_untried_and_gains_one(path):
    shutil.copy(FIXTURES / "quadrature_loop_v2.pt", path)
    with pytest.warns(InputDataWarning, match="failed"):
        assert len(bayes_quad(never, [[0], [1]], 7, seed=123, checkpoint=path).X) == 6
        bayes_quad(wave, [[0], [1]], 8, checkpoint=path)
    with pytest.raises(InputDataError, match="another function"):
        bayes_quad(total, [[0], [1]], 8, checkpoint=path)


def test_the_stored_checkpoint_keeps_its_names_and_its_function(path):
    shutil.copy(FIXTURES / "checkpoint_v3.pt", path)
    with pytest.raises(InputDataError, match="another function"):
        bayes_quad(lambda X: {"product": X.sum(1), "sum": X.prod(1)}, SQUARE, 8, checkpoint=path)
    result = bayes_quad(
        lambda X: {"product": X.prod(1), "sum": X.sum(1)}, SQUARE, 10, checkpoint=path
    )
    assert torch.equal(result.X[:8], torch.load(FIXTURES / "checkpoint_v3.pt")["X"])
    assert result.mean.tolist() == pytest.approx([1, 0.25], abs=1e-3)
