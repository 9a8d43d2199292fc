"""Timing, memory and tables for the benchmarks."""

import contextlib
import importlib
import itertools
import math
import multiprocessing
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, with floats to three significant figures."""
    print()
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |")
    print(flush=True)


def best_time(function: Callable[[], object], repeats: int = 3) -> float:
    """Return the least wall time of several calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory(setup: str, code: str) -> tuple[float, float]:
    """Run `code` in a new process (Linux); return its seconds and peak GB above `setup`."""
    script = f"""
import re, time
{setup}
def _memory(field):
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
_before, _start = _memory("VmRSS"), time.perf_counter()
{code}
print(time.perf_counter() - _start, (_memory("VmHWM") - _before) / 1e9)
"""
    output = subprocess.run([sys.executable, "-c", script], stdout=subprocess.PIPE, check=True)
    seconds, gigabytes = map(float, output.stdout.split()[-2:])
    return seconds, gigabytes


def in_capped_child(function: Callable[[], object], gigabytes: float, seconds: int) -> object:
    """Call a function in a forked process (Linux); return its result, or as text how it failed."""
    import resource

    def work() -> None:
        resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 1e9),) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
        try:
            sender.send(function())
        except Exception as error:
            sender.send(type(error).__name__)

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    (child := context.Process(target=work)).start()
    sender.close()
    try:
        return receiver.recv()
    except EOFError:
        return "Killed at a cap"
    finally:
        child.join()


def geometric_mean(values: Iterable[float]) -> float:
    logarithms = [math.log(value) for value in values]
    return math.exp(sum(logarithms) / len(logarithms))


def optional(name: str) -> ModuleType | None:
    """Import a peer, or return None so that the table can report it as missing."""
    try:
        # A peer that sets up its log now must not send it into the results.
        with contextlib.redirect_stdout(sys.stderr):
            return importlib.import_module(name)
    except ImportError:
        return None
