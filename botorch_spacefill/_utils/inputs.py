"""Turn what users pass into checked tensors and counts."""

import math
import numbers
from collections.abc import Collection, Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from numpy.typing import NDArray
from torch import Tensor

# A tensor, nested list or NumPy array; where `_tables` reads it, also a table.
TensorLike: TypeAlias = Any
Array: TypeAlias = NDArray[Any]

MAX_DIMENSION = 10_000
MAX_ENTRIES = 2**29
RECIPES = 'the page "Recipes" of the manual (docs/recipes.md)'


def as_tensor(value: TensorLike, name: str) -> Tensor:
    """Return a finite float32 or float64 tensor, which may share memory and graph with `value`.

    Lists and integers become float64 whatever the default dtype; half precision becomes float32.
    """
    if isinstance(value, np.ndarray):
        check_size(f"The number of entries of {name}", value.size, MAX_ENTRIES)
    if not isinstance(value, Tensor):
        value = _convert(value, name)
    # An expanded view may be huge without using memory, until the checks below copy it.
    check_size(f"The number of entries of {name}", value.numel(), MAX_ENTRIES)
    if value.layout != torch.strided:
        value = value.to_dense()
    if value.is_complex():
        raise InputDataError(f"{name} must be real, but it holds complex numbers.")
    if value.dtype not in (torch.float32, torch.float64):
        value = value.float() if value.is_floating_point() else value.double()
    # The extremes show any NaN or infinity without a mask as large as the input.
    if value.numel() and not all(end.isfinite() for end in value.detach().aminmax()):
        fault = "NaN" if value.isnan().any() else "infinite"
        raise InputDataError(f"{name} holds {fault} values. Remove them or make them finite.")
    return value


def _convert(value: TensorLike, name: str) -> Tensor:
    try:
        if isinstance(value, list | tuple) and value and isinstance(value[0], Tensor):
            return torch.stack([torch.as_tensor(row) for row in value])
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {type(value).__name__} with entries of type {array.dtype}")
        if array.dtype.kind == "O" and any(isinstance(entry, str) for entry in array.flat):
            raise TypeError("some entries are text")
        # The copy also frees us from read-only memory and negative strides.
        single = array.dtype in (np.float16, np.float32)
        return torch.from_numpy(np.array(array, np.float32 if single else np.float64, order="C"))
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputDataError(
            f"{name} must be a rectangular array of real numbers ({error})."
        ) from None


def without_tensors(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [without_tensors(entry) for entry in value]
    return value.tolist() if isinstance(value, Tensor) else value


def as_outcomes(value: Any, name: str) -> Tensor:
    """Return a float64 copy on the CPU. Unlike other inputs, it may hold NaN or infinity."""
    try:
        array = np.asarray(without_tensors(value))
        if array.dtype.kind not in "biufO" or any(entry is None for entry in array.flat):
            raise TypeError(f"got {type(value).__name__} with entries of type {array.dtype}")
        return torch.from_numpy(np.array(array, dtype=np.float64, order="C"))
    except (TypeError, ValueError) as error:
        raise InputDataError(f"{name} must be real numbers ({error}).") from None


def to_array(values: Tensor) -> Array:
    """Return float64 values on the CPU, which may share memory with the tensor."""
    return values.detach().cpu().double().numpy()


def as_points(
    X: TensorLike,
    name: str = "X",
    *,
    dim: int | None = None,
    batched: bool = False,
    least: int = 0,
    widest: int = MAX_DIMENSION,
) -> Tensor:
    """Return `n x d` points (`batch x n x d` if `batched`), with n >= `least` and d = `dim`."""
    X = as_tensor(X, name)
    if X.shape == (0,) and dim is not None:
        X = X.reshape(0, dim)
    if X.ndim < 2 or (X.ndim > 2 and not batched) or X.shape[-1] == 0:
        raise BotorchTensorDimensionError(
            f"{name} must have shape {'(batch x) ' if batched else ''}n x d, one point per row, "
            f"but has shape {tuple(X.shape)}. For one input, use a single column."
        )
    if dim is not None and X.shape[-1] != dim:
        raise BotorchTensorDimensionError(
            f"{name} has {X.shape[-1]} columns, but the measure or space has dimension {dim}."
        )
    if X.shape[-2] < least:
        raise InputDataError(f"{name} needs at least {least} point(s), but has {X.shape[-2]}.")
    check_size(f"The dimension of {name}", X.shape[-1], widest)
    return X


def as_bounds(bounds: TensorLike, name: str = "bounds", names: Sequence[Hashable] = ()) -> Tensor:
    """Return `2 x d` bounds with lower <= upper. `names` are those of the columns, for an error."""
    bounds = as_tensor(bounds, name)
    if bounds.ndim != 2 or bounds.shape[0] != 2 or bounds.shape[1] == 0:
        fault = (
            f"{name} must have shape 2 x d (a row of lower bounds, then a row of upper bounds), "
            f"but has shape {tuple(bounds.shape)}."
        )
        if bounds.ndim == 2 and bounds.shape[1] == 2:
            fault += " It looks like d x 2: transpose it."
        if bounds.ndim == 2:
            fault += " For a pool of points, pass DiscreteMeasure(pool)."
        raise BotorchTensorDimensionError(fault)
    check_size(f"The dimension of {name}", bounds.shape[1], MAX_DIMENSION)
    reversed_columns = (bounds[0] > bounds[1]).nonzero().flatten().tolist()
    if reversed_columns:
        reversed_columns = [names[c] for c in reversed_columns] if names else reversed_columns
        raise InputDataError(
            f"{name} are reversed in column(s) {reversed_columns}: the lower bound exceeds the "
            "upper. Put the lower bounds in the first row."
        )
    if not (bounds[1].double() - bounds[0].double()).isfinite().all():
        raise InputDataError(f"The width of {name} overflows float64. Rescale the inputs.")
    return bounds


def as_count(value: Any, name: str = "n", *, least: int = 0, most: int | None = None) -> int:
    """Return a whole number in [`least`, `most`]."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number (an integer), but is {value!r}.")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number (an integer), but is {value!r}.")
    count = int(value)  # type: ignore[call-overload]
    if count < least:
        rule = "must not be negative" if least == 0 else f"must be at least {least}"
        raise ValueError(f"{name} {rule}, but is {count}.")
    if most is not None:
        check_size(name, count, most)
    return count


def as_number(
    value: Any, name: str, *, zero: bool = False, below: float = math.inf, must: str = ""
) -> float:
    """Return a real number that is positive (or zero, if allowed) and less than `below`.

    `must` replaces the error's wording of that.
    """
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (0 < number < below or (zero and number == 0)):
        must = must or f"be a finite number, {'zero or positive' if zero else 'positive'}"
        raise ValueError(f"{name} must {must}, but is {value!r}.")
    return number


def as_tolerance(value: Any) -> float:
    return as_number(value, "tolerance", zero=True, must="be a finite number, at least 0")


def broadcast_batches(shapes: Sequence[torch.Size], names: str) -> torch.Size:
    """Return the batch shape that these broadcast to. `names` has a {} for each, for the error."""
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise BotorchTensorDimensionError(
            f"The batch shapes of {names.format(*map(tuple, shapes))} do not broadcast."
        ) from None


def check_size(what: str, size: int, limit: int, remedy: str = "") -> None:
    """Refuse a problem past a stated limit. Call it before allocating."""
    if size > limit:
        raise ValueError(f"{what} is {size:,}, past the limit of {limit:,}. {remedy}".strip())


def check_option(name: str, value: Any, options: Collection[Any]) -> None:
    if not any(isinstance(value, type(option)) and value == option for option in options):
        raise ValueError(f"{name} must be one of {list(options)}, but is {value!r}.")
