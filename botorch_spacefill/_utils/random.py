"""Seeds and quasi-random points that leave the global random state alone."""

import numpy as np
import torch
from torch import Tensor

from .inputs import as_count


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or for None a seed drawn from torch's global generator, as BoTorch does."""
    if seed is None:
        return int(torch.randint(2**62, ()))
    return as_count(seed, "seed", least=-(2**63)) % 2**63


def sobol(n: int, d: int, seed: int, device: torch.device | None = None) -> Tensor:
    """Return the first n points of a scrambled Sobol' sequence in (0, 1)^d, in float64."""
    from scipy.stats import qmc  # Here, since it would triple the time to import the package.

    engine = qmc.Sobol(d, bits=30, seed=np.random.default_rng(seed))
    # SciPy asks for a power of two on the first draw only.
    engine.random(1)
    points = engine.random(n - 1) if n > 1 else np.empty((0, d))
    points = np.concatenate([engine.reset().random(1), points])[:n]
    points += 2.0**-31  # Cell centres: an inverse distribution function never sees 0.
    return torch.from_numpy(points).to(device)
