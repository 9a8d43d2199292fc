"""The four energies that the default designs trade off, as factors for one column at a time.

0. The centred discrepancy keeps the low-dimensional projections uniform.
1. The energy of a Gaussian much narrower than the spacing penalises the closest pairs.
2. The MMD of a Gaussian as wide as the spacing fills holes without favouring the corners.
3. The spread of the distances from the centre is rewarded. The other three would put all points
   on one sphere, where a model cannot tell a bowl from a constant.

The searches take thousands of steps on small arrays, where the cost of a call outweighs the
arithmetic, so they run in NumPy on the CPU.
"""

import functools
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist
from scipy.special import erf
from torch import Tensor

Array: TypeAlias = NDArray[np.float64]


def column_rates(scales: Tensor | None, d: int) -> Array:
    """Return inverse lengthscales, scaled to a maximum of 1 and kept away from 0."""
    if scales is None or not scales.isfinite().any():
        return np.ones(d)
    lengths = scales.detach().double().cpu().numpy()
    return np.maximum(lengths.min() / lengths, 1e-3)


def fixed_points(points: Tensor) -> Array:
    """Return points as an array, with remote ones brought near enough to square safely."""
    return points.detach().double().cpu().numpy().clip(-1e6, 1e6)


def spacing(count: int, rates: Array) -> float:
    """Return the typical distance between neighbours in a good design of `count` points.

    It is the radius of a ball that holds one random point in `count`, widened by the room that
    regular packing gains in few dimensions.
    """
    # Rounding the count to within 2% lets a growing design reuse the estimate.
    rounded = round(1.04 ** round(np.log(max(count, 2)) / np.log(1.04)))
    return _spacing(rounded, rates.tobytes())


@functools.lru_cache(maxsize=64)
def _spacing(count: int, packed_rates: bytes) -> float:
    rng, rates = np.random.default_rng(0), np.frombuffer(packed_rates)
    centres, others = (rng.random((size, len(rates))) * rates for size in (64, max(count, 64)))
    squared = cdist(centres, others, "sqeuclidean").ravel()
    rank = len(squared) // count
    return float(np.sqrt(np.partition(squared, rank)[rank] * (1 + 1.5 / rates.sum())))


def novelty(points: Array, rates: Array, start: int = 0) -> Array:
    """Return the distance from each row from `start` on to the earlier ones; 0 outside the cube."""
    scaled = points * rates
    distances = np.zeros(len(points) - start)
    for row in range(start, len(points)):
        if np.abs(points[row] - 0.5).max() <= 0.5 + 1e-6:
            distances[row - start] = cdist(scaled[row, None], scaled[:row]).min(initial=np.inf)
    return distances


def thin(novelties: Array, new: int, rates: Array) -> NDArray[np.bool_]:
    """Return which old points carry mass in a design with `new` more. The others only repel.

    A cluster counts for the ground it covers, not for its number of points. Otherwise the
    discrepancies would offset it by sending every new point to the far side of the cube.
    """
    counted = novelties > 0
    for _ in range(3):
        counted = novelties > 0.4 * spacing(int(counted.sum()) + new, rates)
    return counted


class Kernels:
    """The energies of a design in which `mass` points count, with columns scaled by `rates`.

    Each of the two Gaussians is `exp(-sharpness * (distance / spacing)^2)`.
    """

    def __init__(self, rates: Array, mass: int, sharpness: tuple[float, float] = (16, 1)) -> None:
        self.rates, self.mass, self.dimension = rates, mass, float(rates.sum())
        self.exponents = -np.array(sharpness) / spacing(mass, rates) ** 2
        self.widths = rates * np.sqrt(-self.exponents[1])
        # Past about a hundred columns the unweighted discrepancy sees only its own diagonal,
        # and past a few thousand it overflows.
        self.importance = rates**2 / np.hypot(1, (rates**2).sum() / 100)
        # A point's depth is its standardised squared distance from the centre, times -tilt.
        self.tilt = 2 / np.sqrt(self.dimension)
        self.slopes = self.tilt * rates**2 / np.sqrt((rates**4).sum() / 180)
        # Row i says how the three `singles` of each point enter energy i.
        self.single_weights = np.array([[1.0, -2 * mass, 0], [0, 0, 0], [0, 0, -2 * mass]])

    def pairs(self, column: int, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the discrepancy factor and the squared distance, each `... x len(x) x len(y)`."""
        half = self.importance[column] / 2
        gaps = x[..., :, None] - y[..., None, :]
        factor = np.abs(gaps)
        factor *= -half
        factor += (1 + half * np.abs(x - 0.5))[..., :, None]
        factor += (half * np.abs(y - 0.5))[..., None, :]
        gaps *= gaps
        if self.rates[column] != 1:
            gaps *= self.rates[column] ** 2
        return factor, gaps

    def gaussians(self, squared: Array, out: Array) -> None:
        """Write both Gaussians of the squared distances into `out`, `2 x squared.shape`."""
        np.multiply.outer(self.exponents, squared, out=out)
        # The floor keeps products of two values clear of subnormals, which are very slow.
        np.exp(np.maximum(out, -300.0, out=out), out=out)

    def singles(self, column: int, x: Array) -> Array:
        """Return the discrepancy's diagonal, its potential and the wide Gaussian's, `... x 3`."""
        offset, importance, width = np.abs(x - 0.5), self.importance[column], self.widths[column]
        factors = np.empty((*x.shape, 3))
        factors[..., 0] = 1 + importance * offset
        factors[..., 1] = 1 + importance / 2 * offset * (1 - offset)
        factors[..., 2] = np.sqrt(np.pi) / (2 * width) * (erf(width * x) + erf(width * (1 - x)))
        return factors

    def depths(self, column: int, x: Array) -> Array:
        """Return a column's term in the depth z. Energy 3 is the sum of `exp(z) - 1 - z`.

        That is a variance which prefers inner points to outer ones, as they cost less covering.
        """
        return self.slopes[column] * (1 / 12 - (x - 0.5) ** 2)

    def constants(self) -> Array:
        """Return what completes energies 0 and 2 to `mass^2` times a squared MMD, and floors 3."""
        mass, widths = self.mass, self.widths
        wide = np.prod(np.sqrt(np.pi) * erf(widths) / widths + np.expm1(-(widths**2)) / widths**2)
        centred = np.prod(1 + self.importance / 12)
        return mass * np.array([mass * centred, 0, mass * wide + 1, 0.05 * self.tilt**2])
