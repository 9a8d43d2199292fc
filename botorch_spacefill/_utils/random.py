"""Seeds and quasi-random points that leave the global random state alone."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from .inputs import as_count
from .threads import GLOBAL_SETTINGS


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


def substream(seed: int, index: int) -> int:
    """Return the seed of a stream's part `index`. With `seed + index`, seeds would share parts."""
    state = np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1, np.uint64)
    return int(state[0]) >> 1


def draw_seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**63))


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[int]:
    """Seed the global generators for a sampler that takes no other, and put them back afterwards.

    It yields a hash of the seed in 32 bits, which is all that those generators read.
    """
    short, gpus = substream(seed, 0) % 2**32, [device] if device.type == "cuda" else []
    with GLOBAL_SETTINGS, torch.random.fork_rng(gpus):
        states = np.random.get_state(), random.getstate()
        torch.default_generator.manual_seed(short)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index or 0].manual_seed(short)
        np.random.seed(short)
        random.seed(short)
        try:
            yield short
        finally:
            np.random.set_state(states[0])
            random.setstate(states[1])
