"""Reorder the columns of a design under the projection kernel, which gradients cannot do."""

import numpy as np
import torch
from torch import Tensor

from ..._utils.progress import progress

_MAX_SWEEPS = 40
_TOLERANCE = 1e-4  # A sweep that lowers the pairs' sum by a smaller share is the last.


def log_factors(differences: Tensor, s: float, epsilon: float) -> Tensor:
    return -s / 2 * (differences.square() + epsilon).log()


def swap_within_columns(
    U: Tensor, s: float, epsilon: float, log_potentials: Tensor | None
) -> Tensor:
    """Swap entries within columns while ``sum_(i != k) K_ik - 2 n sum_i P_i`` falls.

    `log_potentials` holds the 1-D potentials of the `n x d` entries; None leaves that term out.
    """
    n, d = U.shape
    U = U.clone()
    logs = torch.zeros_like(U) if log_potentials is None else log_potentials.clone()

    def column_logs(j: int) -> Tensor:
        return log_factors(U[:, j, None] - U[:, j], s, epsilon).fill_diagonal_(0)

    pairs = sum(map(column_logs, range(1, d)), column_logs(0)).fill_diagonal_(-torch.inf)
    for _ in progress(range(_MAX_SWEEPS * (d > 1)), "Swapping"):
        gain = 0.0
        for j in range(d):
            own = column_logs(j)
            # The unit of all terms, so that none overflows.
            top = pairs.max() if log_potentials is None else pairs.max().maximum(logs.sum(1).max())
            pairs -= own
            pull = 2 * n * (logs.sum(1) - logs[:, j] - top).exp()
            pull = torch.zeros_like(pull) if log_potentials is None else pull
            order, share = _improve_column(
                (pairs - top).exp(), own.exp().fill_diagonal_(0), pull, logs[:, j].exp()
            )
            U[:, j], logs[:, j] = U[order, j], logs[order, j]
            pairs += own[order][:, order]
            gain += share
        if gain < _TOLERANCE:
            break
    return U


def _improve_column(
    others: Tensor, own: Tensor, pull: Tensor, own_pull: Tensor
) -> tuple[Tensor, float]:
    """Return an order that lowers ``sum(others * own) - pull . own_pull``, and by what share."""
    # One product gives the change for every swap; each row's best is checked again before use.
    mixed = 2 * others @ own - pull[:, None] * own_pull
    half = mixed - mixed.diagonal()[:, None] + 2 * others * own
    changes, partners = (half + half.T).min(1)
    total, gain = float((others * own).sum()), 0.0
    R, F, q, p = (part.cpu().numpy() for part in (others, own, pull, own_pull))
    order = np.arange(len(own))
    for a in changes.argsort()[: int((changes < 0).sum())].tolist():
        b = int(partners[a])
        i, k = order[a], order[b]
        change = 2 * (R[a] - R[b]) @ (F[k] - F[i])[order] + 4 * R[a, b] * F[i, k]
        change -= (q[a] - q[b]) * (p[k] - p[i])
        if change < -1e-12 * total:
            order[a], order[b] = k, i
            gain -= change
    return torch.from_numpy(order).to(own.device), gain / total if total else 0.0
