"""The direction of imports, and what importing the package may touch."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import botorch_spacefill

PACKAGE = Path(botorch_spacefill.__file__).parent
LAYERS = [
    "_utils",
    "measures",
    "spaces",
    "embedding",
    "kernels",
    "criteria",
    "quadrature",
    "designs",
    "acquisition",
    "generators",
    "loop",
    "integrations",
    "plotting",
    "__init__",
]


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_a_part_imports_only_from_the_parts_before_it():
    faults = []
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        allowed = LAYERS[: LAYERS.index(part) + 1]
        for name in imports(path):
            package, _, rest = name.partition(".")
            if package == PACKAGE.name and rest.split(".")[0] not in allowed:
                faults.append(f"{path.relative_to(PACKAGE)} imports {name}")
    assert not faults


IMPORT = """
import logging, pickle, random, sys, threading, warnings
import botorch.models, gpytorch, numpy, torch
import scipy.sparse, scipy.special, torch.utils.checkpoint  # These add filters of their own.

def state():
    settings = vars(gpytorch.settings).values()
    return (
        torch.get_rng_state().tolist(), pickle.dumps(numpy.random.get_state()), random.getstate(),
        torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(),
        list(warnings.filters), list(logging.root.handlers), threading.active_count(),
        [(getattr(s, "_state", None), getattr(s, "_global_value", None)) for s in settings],
    )

before, loaded = state(), set(sys.modules)
import botorch_spacefill
assert state() == before
slow = {"scipy.optimize", "scipy.stats", "ax", "optuna", "matplotlib"}
slow |= {"botorch.acquisition.input_constructors"}
assert not slow & (set(sys.modules) - loaded), slow & set(sys.modules)
"""


def test_importing_changes_no_global_state_and_loads_nothing_slow():
    run = subprocess.run(
        [sys.executable, "-c", IMPORT], cwd=PACKAGE.parent, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
