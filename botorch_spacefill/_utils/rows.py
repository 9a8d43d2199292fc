"""Join rows, and compare them exactly. To allow for rounding, first `align` them."""

import torch
from torch import Tensor


def keys(X: Tensor) -> list[bytes]:
    """Return one hashable value for each row, equal for equal rows."""
    return [row.tobytes() for row in X.detach().cpu().double().numpy() + 0.0]  # -0 + 0 is 0.


def first_distinct(X: Tensor, seen: set[bytes]) -> Tensor:
    """Return the indices of the rows whose keys are new to `seen`, and add the keys to it."""
    rows = []
    for row, key in enumerate(keys(X)):
        if key not in seen:
            seen.add(key)
            rows.append(row)
    return torch.tensor(rows, dtype=torch.long, device=X.device)


def new_rows(X: Tensor, taken: Tensor | None = None) -> Tensor:
    """Return the rows that repeat neither an earlier row nor one that is `taken`."""
    return X[first_distinct(X, set() if taken is None else set(keys(taken)))]


class RowIndex:
    """Finds points among the rows of a fixed table. Of equal rows, it finds the last."""

    def __init__(self, table: Tensor) -> None:
        self._rows = {key: row for row, key in enumerate(keys(table))}

    def find(self, X: Tensor) -> Tensor:
        """Return the row of each point, or -1."""
        rows = [self._rows.get(key, -1) for key in keys(X)]
        return torch.tensor(rows, dtype=torch.long, device=X.device)


def join_rows(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """Concatenate along a negative `dim`, broadcasting the dimensions before it."""
    batch = torch.broadcast_shapes(first.shape[:dim], second.shape[:dim])
    return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (first, second)], dim)
