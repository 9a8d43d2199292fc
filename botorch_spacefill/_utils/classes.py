"""Tell an object that behaves as a class we know from one that only descends from it."""

from collections.abc import Iterable
from typing import Any

# What calling a kernel, a mean or a transform may run.
CALL = ("__call__", "forward")


def behaves_as(value: Any, kind: type, methods: Iterable[str]) -> bool:
    """Return whether `value` is a `kind` whose `methods` no subclass, patch or hook has changed."""
    return (
        isinstance(value, kind)
        and not getattr(value, "_forward_hooks", None)
        and not getattr(value, "_forward_pre_hooks", None)
        and all(
            name not in vars(value) and getattr(type(value), name, None) is getattr(kind, name)
            for name in methods
            if hasattr(kind, name)
        )
    )


def owner(value: Any, method: str) -> type:
    """Return the class from which `value` takes a method, or `object` if it has none."""
    return next((base for base in type(value).__mro__ if method in vars(base)), object)


def publish(package: str, *kinds: type) -> None:
    """Make pickles name these classes by their public package, so that their files may move."""
    for kind in kinds:
        kind.__module__ = package
