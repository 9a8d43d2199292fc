"""Users' constraint functions: reading them, and calling them no more often than is needed."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import InputDataError
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._tables.description import Description
from ..._utils.inputs import Array
from ..._utils.progress import progress
from ..._utils.threads import quietly
from .forbidden import Forbidden
from .linear import as_list, inter_point

SINGLE_CALL = 20  # A point that is tested by itself costs about so many that are tested together.


class UserTensors(NamedTuple):
    """The form in which the user sees points."""

    dtype: torch.dtype
    given_dtype: torch.dtype  # The bounds came in this dtype, and the functions may close over it.
    device: torch.device
    description: Description | None = None  # It lets the functions index a point by name.

    @property
    def cast_error(self) -> float:
        """The further rounding of points, if the space has since been cast to a coarser dtype."""
        epsilon = torch.finfo(self.dtype).eps
        return epsilon if epsilon > torch.finfo(self.given_dtype).eps else 0.0

    def round(self, X: Array) -> Array:
        return X.astype(np.float32).astype(float) if self.dtype == torch.float32 else X

    def points(self, X: Array) -> Tensor:
        return torch.tensor(self.round(X), dtype=self.given_dtype, device=self.device)


class _Names(TorchFunctionMode):
    """Within it, ``x["name"]`` is that column of a point: its number, or else its label."""

    def __init__(self, description: Description) -> None:
        super().__init__()
        self.description, self.was_needed = description, False

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        x, key = args if function is Tensor.__getitem__ else (args, None)
        if isinstance(key, list) and any(isinstance(each, str) for each in key):
            self.was_needed = True
            return x[self.description.positions(key, "A constraint")]
        if not isinstance(key, str):
            return function(*args, **kwargs or {})
        position, self.was_needed = self.description.position(key, "A constraint"), True
        labels = self.description[position].label_of
        return labels[x[position].item()] if labels else x[position]


class NonlinearConstraint:
    """A function of one point that must not be negative or False, evaluated on many at once."""

    _uses_names: bool | None = None  # None until a call has shown it.

    def __init__(self, constraint: Any, name: str) -> None:
        if not (
            isinstance(constraint, list | tuple)
            and len(constraint) == 2
            and callable(constraint[0])
        ):
            raise InputDataError(f"{name} must be a tuple (callable, True), as in botorch.optim.")
        if not constraint[1]:
            raise inter_point(f"{name} is marked inter-point (False)")
        self.function: Callable[[Tensor], Any] = constraint[0]
        self.name = name

    def _at(self, x: Tensor, description: Description | None) -> Any:
        if description is None:
            return self.function(x)
        if self._uses_names is False:  # Watching for names slows every operation.
            with suppress(TypeError, IndexError):  # A branch that was not taken may use one.
                return self.function(x)
        with _Names(description) as names:
            value = self.function(x)
        self._uses_names = self._uses_names or names.was_needed
        return value

    @torch.no_grad()
    def at_once(self, X: Tensor, description: Description | None) -> Tensor | None:
        """Return the values through `torch.vmap`, or None if that cannot run the function."""
        try:
            with quietly():  # It warns of operations that it runs slowly.
                return torch.vmap(partial(self._at, description=description))(X.clone())
        except Exception:  # Branches, .item() or NumPy. A real fault raises again point by point.
            return None

    @torch.no_grad()
    def __call__(self, X: Tensor, vectorised: bool, description: Description | None) -> Array:
        """Return the value at each row, with -inf for NaN, 1 for True and -1 for False."""
        values = self.at_once(X, description) if vectorised and len(X) else None
        if values is None:
            points = progress(X.clone().unbind(), "Testing points")
            results = [self._at(x, description) for x in points]
            if any(result is None for result in results):
                raise InputDataError(f"{self.name} returned None. It must return a number.")
            values = torch.from_numpy(np.array(list(map(_as_margin, results))))
        if values.dtype == torch.bool:
            values = 2.0 * values - 1
        if values.numel() != len(X):
            raise InputDataError(
                f"{self.name} must return one number for a point of shape (d,), which is at least "
                "zero if the point is feasible, or else True or False; not several."
            )
        return values.reshape(-1).double().nan_to_num(-torch.inf).cpu().numpy()


def _as_margin(result: Any) -> Any:
    value = np.asarray(result.tolist() if isinstance(result, Tensor) else result)
    return 2.0 * value - 1 if value.dtype == bool else value


def read_nonlinear(constraints: Any) -> list[NonlinearConstraint]:
    name = "nonlinear_inequality_constraints"
    return [
        NonlinearConstraint(constraint, f"{name}[{position}]")
        for position, constraint in enumerate(as_list(constraints, name))
    ]


class NonlinearTest:
    """All c of a space's nonlinear constraints. It is false if there are none.

    Forbidden combinations count as one more, where other constraints involve their columns.

    `probe` is any point within the bounds, at which `torch.vmap` is tried.

    Attributes:
        columns: Which columns they may depend on.
        work: What the calls so far have cost, counting one for each point in a vectorised call.
    """

    def __init__(
        self,
        functions: list[NonlinearConstraint],
        user: UserTensors,
        probe: Array,
        forbidden: Forbidden | None = None,
    ) -> None:
        self.functions, self.user, self.probe = functions, user, probe
        self.forbidden, self.columns = forbidden, np.full(len(probe), bool(functions))
        self.names = [function.name for function in functions]
        if forbidden is not None:
            self.columns[forbidden.columns] = True
            self.names.append("forbidden")
        self._failures, self.work = np.zeros(len(self)), 0

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _vectorised(self) -> list[bool]:
        X = self.user.points(np.stack([self.probe] * 2))
        return [
            function.at_once(X, self.user.description) is not None for function in self.functions
        ]

    @property
    def is_costly(self) -> bool:
        """Whether some function must be called on one point at a time."""
        return not all(self._vectorised)

    def _call(self, index: int, X: Array) -> Array:
        if self.forbidden is not None and index == len(self.functions):
            self.work += len(X)
            return 0.5 - self.forbidden.count(self.user.round(X))
        self.work += len(X) * (1 if self._vectorised[index] else SINGLE_CALL)
        return self.functions[index](
            self.user.points(X), self._vectorised[index], self.user.description
        )

    def values(self, X: Array) -> Array:
        """Return the `c x n` values."""
        return np.stack([self._call(index, X) for index in range(len(self))])

    def holds(self, X: Array, floors: Array | None = None) -> Array:
        """Return where no function is below its floor, which is zero by default.

        A point is dropped at its first failure, and the functions that fail most go first.
        """
        held = np.ones(len(X), dtype=bool)
        for index in np.argsort(-self._failures, kind="stable"):
            passed = self._call(index, X[held]) >= (0.0 if floors is None else floors[index])
            held[held] = passed
            self._failures[index] += (~passed).sum()
        return held
