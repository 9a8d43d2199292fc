"""Settings shared by the tests and the doctests."""

import gc
from collections import Counter
from functools import cache, partial
from tempfile import TemporaryDirectory, mkstemp

import pytest
import torch
from botorch.acquisition.multi_objective import logei
from hypothesis import HealthCheck, settings

from botorch_spacefill.generators import _steps
from botorch_spacefill.generators._cube.one_shot import cube_design
from botorch_spacefill.loop._running import checkpoint

# The problems are small and run in parallel workers, so more threads only contend.
torch.set_num_threads(1)
# BoTorch would spend a minute on compiling a faster version of its hypervolume code.
logei._load_attempted = True

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")

_TESTS_OF_DESIGNS = "generators", "project"
_remembered = cache(cube_design)


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="Leave out most cases of the sweeps.")


def is_quick(case, place):
    """A sweep keeps the cases at some places, or with the parameters that it names."""
    if (mark := case.get_closest_marker("sweep")) is None:
        return True
    if "every" in mark.kwargs:
        return place % mark.kwargs["every"] == 0
    if mark.kwargs:
        return all(case.callspec.params[name] == value for name, value in mark.kwargs.items())
    return place in mark.args


@pytest.hookimpl(wrapper=True)
def pytest_pycollect_makeitem(name):
    """This hook sees all the cases of a test, whichever of them the command line selects."""
    cases = yield
    if isinstance(cases, list) and cases and not any(map(is_quick, cases, range(len(cases)))):
        message = f"The sweep mark of {name} keeps none of its {len(cases)} case(s) under --quick."
        pytest.fail(message, pytrace=False)
    return cases


def pytest_collection_modifyitems(config, items):
    seen, kept, dropped = Counter(), [], []
    for item in items:
        seen[test := item.nodeid.partition("[")[0]] += 1
        is_kept = not config.getoption("quick") or is_quick(item, seen[test] - 1)
        (kept if is_kept else dropped).append(item)
    items[:] = kept
    config.hook.pytest_deselected(items=dropped)
    gc.freeze()  # Or else every full collection would visit all of torch and Ax again.


@pytest.fixture(autouse=True)
def _seed(doctest_namespace):
    doctest_namespace["torch"] = torch
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _share_designs(request, monkeypatch):
    """Most tests begin with one of a few designs on a cube, so each is annealed only once."""

    def shared(*sizes, **options):
        is_plain = not any(map(torch.is_tensor, options.values()))
        return (
            _remembered(*sizes, **options).clone() if is_plain else cube_design(*sizes, **options)
        )

    if request.path.parent.name not in _TESTS_OF_DESIGNS:
        monkeypatch.setattr(_steps, "cube_design", shared)


@pytest.fixture(autouse=True)
def temporary_folder(monkeypatch):
    """A run that raises saves its values in a temporary file, which must not be left behind."""
    with TemporaryDirectory() as folder:
        monkeypatch.setattr(checkpoint, "mkstemp", partial(mkstemp, dir=folder))
        yield folder
