"""Space-filling designs and Bayesian quadrature for BoTorch and GPyTorch."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

_PARTS = (
    "measures",
    "embedding",
    "kernels",
    "spaces",
    "criteria",
    "quadrature",
    "designs",
    "generators",
    "acquisition",
    "loop",
)


def __getattr__(name: str) -> Any:
    if not name.startswith("_") and name not in (*_PARTS, "plotting", "integrations"):
        for part in _PARTS:
            if find_spec(f"{__name__}.{part}") is not None:
                module = import_module(f"{__name__}.{part}")
                if name in getattr(module, "__all__", ()):
                    return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
