"""Locks for objects that threads share, and for settings that belong to the whole process."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])

# If two threads save and restore a global setting out of step, it stays changed for good.
GLOBAL_SETTINGS = threading.RLock()


def locked(method: Method) -> Method:
    """Run a method while holding its object's `_lock`."""

    @wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        with self._lock:
            return method(self, *args, **kwargs)

    return cast(Method, wrapper)


@contextmanager
def quietly() -> Iterator[None]:
    """Ignore all warnings, one thread at a time."""
    with GLOBAL_SETTINGS, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
