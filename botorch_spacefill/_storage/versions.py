"""The one check of a stored state's version."""

from typing import Any


def check_version(what: str, version: Any, *known: int) -> None:
    """Refuse a state of `what`, such as "a Surrogate", unless it has one of these versions."""
    if version not in known:
        raise ValueError(
            f"This is not a state of {what} of version {' or '.join(map(str, known))}, but has "
            f"version {version}. If a newer botorch_spacefill saved it, upgrade."
        )
