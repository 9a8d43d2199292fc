"""Let the workers of an Optuna study take turns, with nothing in common but its storage."""

import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

_FLAG = "botorch_spacefill:turn:"
_TOKEN = secrets.token_hex(8)  # It tells apart the workers of several machines.
_POLL_SECONDS = 0.1
_DEAD_SECONDS = 60  # A worker whose flag has not moved for so long was killed in its turn.


@contextmanager
def turn(study: Any) -> Iterator[Callable[[], None]]:
    """Wait until no other worker has its turn. Yield a function that shows this one to be alive.

    A storage has no lock. So a worker raises a flag among the study's attributes, and then looks
    for others. Of two that do so at once, at least one sees the other, and tries again later.
    """
    # A worker keeps its flag, so that the study's attributes do not grow with its trials.
    own = f"{_FLAG}{_TOKEN}:{os.getpid()}:{threading.get_ident()}"
    storage, beats = study._storage, count(secrets.randbelow(2**30) + 1)
    seen_since: dict[tuple[str, int], float] = {}

    def set_flag(key: str, value: int) -> None:
        storage.set_study_system_attr(study._study_id, key, value)

    def is_free() -> bool:
        attributes, now = dict(storage.get_study_system_attrs(study._study_id)), time.monotonic()
        flags = [(k, v) for k, v in attributes.items() if k.startswith(_FLAG) and k != own and v]
        for flag in flags:
            if now - seen_since.setdefault(flag, now) > _DEAD_SECONDS:
                set_flag(flag[0], 0)
        return not flags

    try:
        while True:
            if is_free():
                set_flag(own, next(beats))
                if is_free():
                    break
                set_flag(own, 0)
            time.sleep(secrets.SystemRandom().uniform(0, 2 * _POLL_SECONDS))
        yield lambda: set_flag(own, next(beats))
    finally:
        set_flag(own, 0)
