"""Pins what the manual shows. After adding to that, run this file to rewrite interface.txt."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

from botorch_spacefill.analysis._sobol import SobolIndices
from botorch_spacefill.loop._result import History, QuadratureResult
from botorch_spacefill.quadrature._integrate import Integral

ROOT, PINNED = Path(__file__).parents[2], Path(__file__).with_name("interface.txt")
MODULES = ["", ".plotting", ".integrations", ".integrations.ax", ".integrations.optuna"]
REFERENCE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
# Users get these from a function, or GPyTorch and torch own their constructors.
NOT_BUILT = {
    "Surrogate",
    "ConditionalSpace",
    "Estimate",
    "Evidence",
    "OutputDistribution",
    "EmbeddedKernel",
    "Measure",
}
RESULTS = {kind.__name__: kind for kind in (Integral, QuadratureResult, History, SobolIndices)}


def exports():
    for suffix in MODULES:
        module = importlib.import_module("botorch_spacefill" + suffix)
        for name in sorted(module.__all__):
            yield f"{suffix}.{name}"[1:], getattr(module, name)


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def words_shown():
    """The names that the pages, the tutorials and the reference show as code or as attributes."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("tutorials/*.py")]
    texts = [page.read_text(encoding="utf-8") for page in pages if page.stem != "contributing"]
    texts += [value.__doc__ for value in (*dict(exports()).values(), *RESULTS.values())]
    text = "\n".join(texts)
    return {*re.findall(r"[.`](\w+)", text), *re.findall(r"(?m)^ +(\w+):", text)}


def members(kind, shown):
    """The public members that a class has from this package, if the manual shows them."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("botorch_spacefill")]
    names = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    if listed := re.search(rf"\.{kind.__name__}\n +:members: (.*)", REFERENCE):
        described = set(listed[1].split(", "))
    else:
        described = {name for name, value in vars(kind).items() if is_described(value)}
    return sorted(name for name in names & (shown | described) if not name.startswith("_"))


def is_described(value):
    return (inspect.isfunction(value) or isinstance(value, property)) and value.__doc__


def interface():
    shown = words_shown()
    for name, value in [*exports(), *RESULTS.items()]:
        yield name + ("" if name in NOT_BUILT or name in RESULTS else signature(value))
        for member in members(value, shown) if inspect.isclass(value) else ():
            attribute = getattr(value, member, None)
            yield f"{name}.{member}" + (signature(attribute) if callable(attribute) else "")


def test_names_and_signatures_are_as_pinned():
    assert list(interface()) == PINNED.read_text().splitlines()


def test_the_reference_shows_every_export_and_nothing_else():
    assert set(re.findall(r":: botorch_spacefill\.(\S+)", REFERENCE)) == set(dict(exports()))


@pytest.mark.parametrize("name", dict(exports()))
def test_every_name_has_an_example(name):
    assert ">>>" in dict(exports())[name].__doc__


if __name__ == "__main__":
    PINNED.write_text("\n".join(interface()) + "\n")
