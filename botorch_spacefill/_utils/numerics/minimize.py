"""Local minimisation within bounds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # Its optimisers, which are slow to import, load on first use.


def minimize(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    callback: Callable[..., None] | None = None,
    **options: Any,
) -> np.ndarray:
    """Return where L-BFGS-B ends, for a function that gives its value and its gradient.

    The variables keep the shape of `start`, to which the bounds broadcast. The callback and the
    options are SciPy's. The first step has length one, so scale the variables to suit.
    """

    def flat(variables: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(variables.reshape(start.shape))
        return value, gradient.ravel()

    ends = (np.broadcast_to(end, start.shape).flatten() for end in (lower, upper))
    result = scipy.optimize.minimize(
        flat,
        start.flatten(),
        method="L-BFGS-B",
        jac=True,
        bounds=scipy.optimize.Bounds(*ends),
        callback=callback,
        options=options,
    )
    return result.x.reshape(start.shape)
