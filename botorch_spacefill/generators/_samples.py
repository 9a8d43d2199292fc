"""A quick replacement for BoTorch's `draw_sobol_samples`: a searched rank-1 lattice."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from .._tables.bounds import read_box
from .._utils.inputs import MAX_DIMENSION, TensorLike, as_count, check_size
from .._utils.random import resolve_seed
from ._cube.geometry import Floats
from ._cube.one_shot import latin_sobol

MAX_RAW_SAMPLES = 2**20
MAX_RAW_ENTRIES = 50_000_000

_MOST_COLUMNS = 32  # In more, a lattice is no better separated than Sobol' points.
_STEPS_PER_COLUMN = 2  # With fewer steps to choose from, columns must repeat each other.
_WORK, _LEAST_TRIES = 2**20, 16  # Entries in all the columns tried: a few milliseconds' worth.
_SEPARATION_WEIGHT = 0.5  # On the log squared distance, against 1 on the log squared discrepancy.


def draw_spacefill_samples(
    bounds: TensorLike,
    n: int,
    q: int,
    batch_shape: Iterable[int] | None = None,
    seed: int | None = None,
) -> Tensor:
    """Draw n well-spread q-batches from a box, quickly, in the shapes of ``draw_sobol_samples``.

    The result is a Latin hypercube in ``q * d`` dimensions: a searched lattice, or stratified
    Sobol' points if ``q * d`` is above 32 or large for n. A lattice's points lie farther apart
    than Sobol's, but as raw samples for ``optimize_acqf`` they find no better optima. For points
    that are costly to evaluate, ``draw_design`` searches longer. Values lie near the centres of
    their strata, so averages over them are not exactly unbiased.

    Limits: n up to 1,048,576, ``q * d`` up to 10,000, and 5e7 numbers in all.

    Args:
        bounds: ``2 x d`` lower and upper bounds, or a mapping from names to ranges.
        n: The number of q-batches.
        q: The number of points in each.
        batch_shape: The shape of a batch of designs. Each is the same design with its rows and
            columns shuffled, reflected and slightly shifted.
        seed: Fixes the result and leaves the global random state alone. By default one is drawn
            from torch's global generator.

    Returns:
        An ``n x batch_shape x q x d`` tensor, in the dtype and on the device of ``bounds``.

    Example:
        >>> from botorch_spacefill import draw_spacefill_samples
        >>> X = draw_spacefill_samples([[0, 0, 0], [1, 1, 4]], n=2048, q=2, seed=0)
        >>> X.shape, X[:, 0, 2].floor().long().bincount()
        (torch.Size([2048, 2, 3]), tensor([512, 512, 512, 512]))
    """
    bounds = read_box(bounds)[0].detach()
    n, q, d = as_count(n, most=MAX_RAW_SAMPLES), as_count(q, "q", least=1), bounds.shape[1]
    if batch_shape is not None and not isinstance(batch_shape, Iterable):
        raise TypeError(f"batch_shape must be a sequence of sizes, but is {batch_shape!r}.")
    sizes = () if batch_shape is None else batch_shape
    batch = [as_count(size, "Each size in batch_shape", most=MAX_RAW_ENTRIES) for size in sizes]
    copies, columns, seed = math.prod(batch), q * d, resolve_seed(seed)
    check_size("q * d", columns, MAX_DIMENSION, "Use a smaller q.")
    check_size("The size of the result", n * copies * columns, MAX_RAW_ENTRIES, "Ask for fewer.")
    if n * copies == 0:
        return bounds.new_empty(n, *batch, q, d)

    rng = np.random.default_rng(seed)
    searched = _suits_lattice(n, columns)
    design = (_lattice(n, columns, rng) if searched else latin_sobol(n, columns, seed)) - 0.5
    rows, order = (rng.permuted(np.tile(np.arange(k), (copies, 1)), axis=1) for k in (n, columns))
    unit = design[rows.T[:, :, None], order]
    unit *= rng.choice([-1.0, 1.0], (copies, columns))
    # The shift keeps copies, and the points of a q-batch, from coinciding.
    unit += 0.5 + rng.uniform(-0.1, 0.1, (copies, columns)) / n
    lower, upper = bounds.double()
    X = lower + torch.from_numpy(unit).to(lower).reshape(n, *batch, q, d) * (upper - lower)
    return X.to(bounds).clamp(bounds[0], bounds[1])


def _suits_lattice(n: int, d: int) -> bool:
    """Say whether there are steps enough to choose from, and columns few enough to gain."""
    return d <= _MOST_COLUMNS and _STEPS_PER_COLUMN * d <= (np.gcd(np.arange(n), n) == 1).sum()


def _lattice(n: int, d: int, rng: np.random.Generator) -> Floats:
    """Return the `n x d` points `((i * step + shift) mod n + 1/2) / n`, choosing each step in turn.

    On the torus every point of a lattice has the same neighbours, so the closest pair and the
    wrap-around discrepancy each cost O(n), and half of that by symmetry.
    """
    index = np.arange(n)
    steps = index[(np.gcd(index, n) == 1) & (2 * index <= n)]
    offsets = index[1 : n // 2 + 1]
    wrapped = np.minimum(index, n - index) / n
    squares, factors = wrapped**2, 1 + 0.75 * (1 / 6 - wrapped * (1 - wrapped))
    copies = np.where(2 * offsets == n, 1.0, 2.0)
    squared, product, origin = squares[offsets], copies * factors[offsets], factors[0]
    count = min(len(steps), 32 + 256 // d, max(_WORK // (n * d), _LEAST_TRIES), 2**23 // n)
    chosen = [1]
    for _ in range(1, d):
        tries = rng.choice(steps, count, replace=False)
        cells = tries[:, None] * offsets % n
        origin *= factors[0]
        discrepancy = (factors[cells] @ product + origin) / n - 1
        closest = (squares[cells] + squared).min(1)
        best = np.argmin(np.log(discrepancy) - _SEPARATION_WEIGHT * np.log(closest))
        squared, product = squared + squares[cells[best]], product * factors[cells[best]]
        chosen.append(tries[best])
    return ((index[:, None] * chosen + rng.integers(n, size=d)) % n + 0.5) / n
