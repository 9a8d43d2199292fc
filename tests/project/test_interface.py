"""Pins the public interface. After adding to it, run this file to rewrite interface.txt."""

import importlib
import inspect
from pathlib import Path

import pytest

from botorch_spacefill.analysis._sobol import SobolIndices
from botorch_spacefill.loop._result import History, QuadratureResult
from botorch_spacefill.quadrature._integrate import Integral

PINNED = Path(__file__).with_name("interface.txt")
MODULES = ["", ".plotting", ".integrations.ax", ".integrations.optuna"]


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def members(kind):
    """The public methods, properties and fields that a class has from this package."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("botorch_spacefill")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def exports():
    for suffix in MODULES:
        module = importlib.import_module("botorch_spacefill" + suffix)
        for name in sorted(module.__all__):
            yield f"{suffix}.{name}"[1:], getattr(module, name)


def interface():
    # Results are not exported, so that users do not build them, but their fields are public.
    results = [
        (kind.__name__, kind) for kind in (Integral, QuadratureResult, History, SobolIndices)
    ]
    for name, value in [*exports(), *results]:
        inherited = name in ("EmbeddedKernel", "Measure")  # GPyTorch and torch own these.
        yield name + ("" if inherited or (name, value) in results else signature(value))
        for member in members(value) if inspect.isclass(value) else ():
            attribute = getattr(value, member, None)
            yield f"{name}.{member}" + (signature(attribute) if callable(attribute) else "")


def test_names_and_signatures_are_as_pinned():
    assert list(interface()) == PINNED.read_text().splitlines()


@pytest.mark.parametrize("name", dict(exports()))
def test_every_name_is_in_the_reference_with_an_example(name):
    reference = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    assert f":: botorch_spacefill.{name}\n" in reference
    assert ">>>" in dict(exports())[name].__doc__


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
