"""A progress bar that appears only for slow work that someone is watching."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

DELAY_SECONDS = 3.0


class _Bar(tqdm):
    monitor_interval = 0  # Otherwise tqdm leaves a thread running in the caller's process.


def progress(steps: Iterable[Any] | None, label: str, total: int | None = None) -> tqdm:
    """Wrap `steps`; or, given None, return a bar to use in a `with` block and `update`."""
    notebook = type(sys.stderr).__module__.startswith("ipykernel")
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    return _Bar(steps, label, total, leave=False, delay=DELAY_SECONDS, disable=not watched)
