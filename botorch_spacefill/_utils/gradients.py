"""Keep a gradient from being silently incomplete, and let results with a graph be copied."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor


def refuse_gradient(value: Tensor, sources: Iterable[Tensor], message: str) -> Tensor:
    """Return `value`, which depends on `sources` in a way that autograd does not see.

    A backward pass that asks for their gradient raises `message`. Other gradients are unaffected.
    """
    tracked = [source for source in sources if source.requires_grad]
    if not (tracked and torch.is_grad_enabled()):
        return value
    return value + _Refusal.apply(message, *tracked).to(value)


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, *sources: Tensor) -> Tensor:
        ctx.message = message
        return sources[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, incoming: Tensor) -> None:
        raise GradientError(ctx.message)


class GradientError(UnsupportedError, RuntimeError):
    """A gradient that cannot be computed in full. Autograd's own errors are `RuntimeError`s too."""


class Differentiable:
    """A dataclass of tensors whose deep copies and pickles keep the values but not the graph."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value.detach() if isinstance(value, Tensor) else value
            for name, value in vars(self).items()
        }

    def __copy__(self: Any) -> Any:
        return dataclasses.replace(self)
