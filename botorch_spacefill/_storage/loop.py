"""Opens the loop that earlier releases stored."""

MOVED: dict[str, dict[str, str]] = {}
LEFT: dict[str, dict[str, str]] = {}
