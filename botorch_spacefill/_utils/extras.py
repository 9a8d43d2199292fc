"""Imports of optional libraries that say what to install."""

from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needs_extra(extra: str, module: str, distribution: str) -> Iterator[None]:
    """Explain a failure to find `module` in the imports that this block holds."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != module:
            raise
        raise ModuleNotFoundError(
            f"This feature needs {distribution}, which comes with the extra "
            f'botorch_spacefill[{extra}]. Run `pip install ".[{extra}]"` in a clone of '
            f"botorch_spacefill, or `pip install {distribution}`.",
            name=module,
        ) from error
