"""Spaces and random functions that played no part in tuning the designs."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.stats import qmc, special_ortho_group

from botorch_spacefill import DesignSpace


@dataclass(frozen=True)
class Region:
    """A part of the unit cube, described without the package. Levels are evenly spaced in it."""

    name: str
    d: int
    n: int  # A power of two, at which Sobol' points are at their best.
    ordered: dict[int, int] = field(default_factory=dict)  # From a column to its count of levels.
    categories: dict[int, int] = field(default_factory=dict)
    planes: tuple[tuple[list[float], float], ...] = ()  # Each means normal @ x >= limit.
    curve: Callable | None = None  # It is not negative inside.
    is_simplex: bool = False

    @property
    def levels(self) -> dict[int, int]:
        return self.ordered | self.categories

    def space(self) -> DesignSpace:
        columns, ones = list(range(self.d)), [1.0] * self.d
        return DesignSpace(
            [[0.0] * self.d, ones],
            discrete_dims={j: np.linspace(0, 1, k).tolist() for j, k in self.ordered.items()},
            cat_dims={j: np.linspace(0, 1, k).tolist() for j, k in self.categories.items()},
            inequality_constraints=[(columns, *plane) for plane in self.planes],
            equality_constraints=[(columns, ones, 1.0)] * self.is_simplex,
            nonlinear_inequality_constraints=[(self.curve, True)] if self.curve else None,
        )

    def inside(self, X: np.ndarray) -> np.ndarray:
        kept = ((X >= 0) & (X <= 1)).all(1)
        for normal, limit in self.planes:
            kept &= X @ normal >= limit
        return kept & (self.curve(torch.from_numpy(X)).numpy() >= 0) if self.curve else kept

    def sample(self, n: int, seed: int) -> np.ndarray:
        """Return the first n feasible Sobol' points; on a simplex, by its conditional quantiles."""
        engine, found = qmc.Sobol(self.d - self.is_simplex, rng=seed), np.empty((0, self.d))
        while len(found) < n:
            X = engine.random(max(engine.num_generated, 1 << (n - 1).bit_length()))
            if self.is_simplex:
                left = np.cumprod(X ** (1 / np.arange(self.d - 1, 0, -1)), axis=1)
                X = -np.diff(left, axis=1, prepend=1, append=0)
            for column, count in self.levels.items():
                X[:, column] = np.floor(X[:, column] * count) / (count - 1)
            found = np.vstack([found, X[self.inside(X)]])
        return found[:n]

    def encode(self, X: np.ndarray) -> np.ndarray:
        """Return the model's inputs, in which categories are one-hot, as they are in Ax."""
        hot = (
            np.eye(k)[(X[:, j] * (k - 1)).round().astype(int)] for j, k in self.categories.items()
        )
        return np.hstack([np.delete(X, list(self.categories), axis=1), *hot])


REGIONS = {
    "Boxes": [
        Region(f"box, d = {d}", d, n)
        for d, n in ((2, 8), (3, 16), (4, 16), (6, 32), (8, 32), (10, 64))
    ],
    "Constrained": [
        Region("simplex of 4", 4, 16, is_simplex=True),
        Region("simplex of 7", 7, 32, is_simplex=True),
        Region("ordered, d = 3", 3, 16, planes=(([-1, 1, 0], 0), ([0, -1, 1], 0))),
        Region("budget, d = 5", 5, 32, planes=(([-1] * 5, -1.7),)),
        Region("slab, d = 8", 8, 32, planes=(([1, -1] * 4, 0.2), ([-1, 1] * 4, -0.9))),
        Region("ball, d = 4", 4, 16, curve=lambda X: 0.25 - (X - 0.5).square().sum(-1)),
    ],
    "Mixed": [
        Region("2 reals, 1 category", 3, 16, categories={2: 3}),
        Region("3 reals, 2 categories", 5, 32, categories={3: 2, 4: 4}),
        Region("2 reals, 2 integers", 4, 16, ordered={2: 3, 3: 6}),
        Region("3 reals, 3 integers", 6, 32, ordered={3: 2, 4: 4, 5: 9}),
        Region("4 reals, 1 integer, 1 category", 6, 32, ordered={4: 5}, categories={5: 3}),
        Region(
            "3 reals in a budget, 1 category",
            4,
            16,
            categories={3: 2},
            planes=(([-1, -1, -1, 0], -1.3),),
        ),
    ],
}


def _path(freedom: float) -> Callable:
    """A draw from a GP with a Matern kernel of nu = freedom / 2, by random features."""

    def make(rng: np.random.Generator, spots: np.ndarray) -> Callable:
        d, count = spots.shape[1], 48
        lengths = 0.6 * d**0.5 * np.exp(0.6 * rng.standard_normal(d))
        waves = rng.standard_normal((d, count)) / np.sqrt(rng.chisquare(freedom, count) / freedom)
        phases, sizes = rng.uniform(0, 2 * np.pi, count), rng.standard_normal(count)
        return lambda Z: np.cos(Z / lengths @ waves + phases) @ sizes

    return make


def _bowl(rng: np.random.Generator, spots: np.ndarray) -> Callable:
    d = spots.shape[1]
    axes = special_ortho_group.rvs(d, random_state=rng) * np.geomspace(1, 4, d)
    return lambda Z: (((Z - spots[0]) @ axes) ** 2).sum(1)


def _wells(rng: np.random.Generator, spots: np.ndarray) -> Callable:
    rates = rng.uniform(4, 12, (3, spots.shape[1])) / spots.shape[1] ** 0.5
    return lambda Z: np.exp(-((Z[:, None] - spots) ** 2 * rates).sum(2)) @ [-1, -0.8, -0.6]


def _sines(rng: np.random.Generator, spots: np.ndarray) -> Callable:
    sizes, rates = rng.exponential(size=(d := spots.shape[1])), rng.uniform(2, 7, d)
    return lambda Z: -np.cos(rates * (Z - spots[0])) @ sizes + Z[:, 0] * Z[:, 1]


def _cone(rng: np.random.Generator, spots: np.ndarray) -> Callable:
    sizes = rng.exponential(size=spots.shape[1])
    return lambda Z: np.abs(Z - spots[0]) @ sizes


def _zakharov(rng: np.random.Generator, spots: np.ndarray) -> Callable:
    slopes = rng.permutation(d := spots.shape[1]) + 1.0

    def function(Z: np.ndarray) -> np.ndarray:
        ridge = (Z - spots[0]) @ slopes / d
        return ((Z - spots[0]) ** 2).sum(1) + ridge**2 + ridge**4

    return function


def _griewank(rng: np.random.Generator, spots: np.ndarray) -> Callable:
    rates = 4 / np.sqrt(rng.permutation(spots.shape[1]) + 1)
    return lambda Z: ((Z - spots[0]) ** 2).mean(1) - np.cos(rates * (Z - spots[0])).prod(1)


# Each makes a function to minimise, from a generator and three random points of the encoded space.
FAMILIES = {
    "Smooth GP draw": _path(50),
    "Rough GP draw": _path(3),
    "Rotated bowl": _bowl,
    "Three wells": _wells,
    "Sum of sines": _sines,
    "Cone": _cone,
    "Zakharov": _zakharov,
    "Griewank": _griewank,
}
