"""The package's structure, and what importing it may touch."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import botorch_spacefill
from botorch_spacefill import DesignSpace, Measure

PACKAGE = Path(botorch_spacefill.__file__).parent
LAYERS = [
    "_storage",
    "_utils",
    "_tables",
    "measures",
    "spaces",
    "embedding",
    "kernels",
    "criteria",
    "models",
    "quadrature",
    "analysis",
    "algorithms",
    "acquisition",
    "generators",
    "optim",
    "loop",
    "integrations",
    "plotting",
    "__init__",
]


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def outside(*parts):
    return [p for p in PACKAGE.rglob("*.py") if p.relative_to(PACKAGE).parts[0] not in parts]


def imports(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in nodes(path):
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


def test_no_modules_import_each_other_even_inside_functions():
    def name_of(path):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        return ".".join(parts).removesuffix(".__init__")

    graph = {name_of(path): set(imports(path)) for path in PACKAGE.rglob("*.py")}
    modules = {
        module: {name if name in graph else name.rpartition(".")[0] for name in names}
        for module, names in graph.items()
    }
    assert set(graph) <= set(TopologicalSorter(modules).static_order())  # It raises on a circle.


def test_other_parts_see_a_space_only_through_its_view():
    space = DesignSpace([[0, 0], [1, 1]], inequality_constraints=[([0, 1], [1, 1], 1)])
    own = {name for name in dir(space) if name.startswith("_")} - set(dir(Measure()))
    assert {"_columns", "_linear", "_feasible"} <= own
    faults = [
        f"{path.relative_to(PACKAGE)}:{node.lineno} uses {node.attr}"
        for path in outside("spaces")
        for node in nodes(path)
        if isinstance(node, ast.Attribute)
        and node.attr in own
        and ast.unparse(node.value) != "self"
    ]
    faults += [
        f"{path.relative_to(PACKAGE)} imports {name}"
        for path in outside("spaces")
        for name in imports(path)
        if ".spaces._" in name and ".spaces._view." not in name
    ]
    assert not faults


def test_only_measures_test_the_class_of_a_measure():
    def descendants(kind):
        return {kind.__name__}.union(*map(descendants, kind.__subclasses__()))

    kinds = descendants(Measure)
    found = {
        ast.unparse(node)
        for path in outside("measures")
        for node in nodes(path)
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) == "isinstance"
        and kinds & {getattr(part, "id", None) for part in ast.walk(node.args[1])}
    }
    # The check of an argument of qVertexDirection, and `view_of`.
    assert found == {"isinstance(current, DiscreteMeasure)", "isinstance(part, DesignSpace)"}


def test_a_class_or_shared_constant_has_one_definition():
    homes = defaultdict(list)
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text(encoding="utf-8")).body:
            if isinstance(node, ast.ClassDef):
                homes[node.name].append(path.name)
            for target in node.targets if isinstance(node, ast.Assign) else ():
                for name in ast.unparse(target).strip("()").split(", "):
                    homes[name].append(path.name)
    assert not {k: v for k, v in homes.items() if len(v) > 1 and not k.startswith("_")}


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
