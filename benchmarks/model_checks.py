"""What checking a model costs `integrate`."""

import statistics
import time
from contextlib import ExitStack
from unittest import mock

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from botorch_spacefill import integrate

from .common import table

REPEATS = 101
# Each check, and what it answers for a model that passes.
CHECKS = {
    "embedding._expand._changes_call": lambda kernel: False,
    "embedding._expand.behaves_as": lambda value, kind, methods: isinstance(value, kind),
    "quadrature._model.host.is_plain": lambda process, form: True,
    "quadrature._model.process.behaves_as": lambda value, kind, methods: isinstance(value, kind),
    "quadrature._model.transforms.behaves_as": lambda value, kind, methods: isinstance(value, kind),
}


class Subclass(SingleTaskGP):
    """The same model under a name that we do not know."""


def seconds(model: SingleTaskGP, bounds: torch.Tensor, checked: bool) -> float:
    with ExitStack() as stack:
        for name, answer in () if checked else CHECKS.items():
            stack.enter_context(mock.patch(f"botorch_spacefill.{name}", answer))
        start = time.perf_counter()
        integrate(model, bounds)
        return time.perf_counter() - start


def main() -> None:
    print("### The cost of checking a model\n")
    print(
        f"Median milliseconds of {REPEATS} calls of `integrate` on a box, taken in turn: a "
        "`SingleTaskGP` with `Normalize` and the checks of its classes switched off; the same with "
        "them; and a subclass, which is also compared with its own posterior."
    )
    torch.manual_seed(0)
    rows = []
    for n, d in ((10, 2), (50, 6), (500, 10)):
        X = torch.rand(n, d, dtype=torch.float64)
        bounds = torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)
        stock, unknown = (
            kind(X, X.sum(1, True).sin(), input_transform=Normalize(d, bounds=bounds)).eval()
            for kind in (SingleTaskGP, Subclass)
        )
        cases = (stock, False), (stock, True), (unknown, True)
        runs = [[seconds(model, bounds, on) for model, on in cases] for _ in range(REPEATS)]
        bare, checked, full = (1e3 * statistics.median(run) for run in zip(*runs, strict=True))
        rows.append((n, d, bare, checked, checked / bare, full, full / bare))
    table(("n", "d", "Unchecked", "Stock model", "Ratio", "Subclass", "Ratio"), rows)


if __name__ == "__main__":
    main()
