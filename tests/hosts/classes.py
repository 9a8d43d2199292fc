"""Find the hosts' classes, and build them from the names of their arguments."""

import importlib
import inspect
import pkgutil

import pytest
from botorch.exceptions import BotorchError


def subclasses(base, *packages):
    """Return every public subclass of `base` that these packages define, by a unique name."""
    found = {}
    for package in packages:
        path = importlib.import_module(package).__path__
        for name in (package, *(m.name for m in pkgutil.walk_packages(path, f"{package}."))):
            for kind in vars(importlib.import_module(name)).values():
                ours = inspect.isclass(kind) and issubclass(kind, base) and kind.__module__ == name
                if ours and not kind.__name__.startswith("_"):
                    found["keops." * (".keops" in name) + kind.__name__] = kind
    return dict(sorted(found.items()))


def build(kind, arguments, **options):
    """Call `kind` with the options, and with `arguments[name]()` for each other one it needs."""
    for name, parameter in list(inspect.signature(kind.__init__).parameters.items())[1:]:
        variadic = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if parameter.default is parameter.empty and not variadic and name not in options:
            if name not in arguments:
                pytest.fail(
                    f"Give the sweep a `{name}` for {kind.__name__}, or list it as unbuilt."
                )
            options[name] = arguments[name]()
    return kind(**options)


def agrees_or_is_named(compare, kind, refused):
    """Run `compare`, unless `refused` lists the class: then our error must name it.

    A new release's class that we refuse fails here until it is listed, so that none goes unseen.
    """
    if kind.__name__ not in refused:
        compare()
        return
    with pytest.raises(BotorchError, match=kind.__name__):
        compare()
