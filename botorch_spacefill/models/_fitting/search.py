"""Find a family's most probable parameters, and how well the data determine them."""

import math
from typing import NamedTuple

import numpy as np
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..._utils.inputs import Array, to_array
from .families import Distances, Family, signal_slopes
from .solution import Solution, System

STEPS, _RETRIES = 40, 6
_LONGEST_STEP = 2.0  # In any log parameter.

Problem = tuple[Distances, Tensor, Tensor | None]  # The points, the values and any known noise.


class Optimum(NamedTuple):
    """A family's parameters, with what Laplace's approximation says of them."""

    parameters: Array
    root: Array  # Times its transpose, their covariance matrix.
    penalty: float  # What turns the negative log likelihood into the negative log evidence.
    freedom: float  # The number of parameters that the data determine.


class Noise(NamedTuple):
    """The noise of a kernel's matrix, in its own units, and that matrix's scale if it is known."""

    floor: float  # The least that keeps the algebra exact.
    added: float  # The mean over the points of what the noise parameter adds.
    signal: float
    each: Tensor | float  # The whole of it, for each point.
    scale: float | None


def noise_of(family: Family, parameters: Array, gram: Tensor, variances: Tensor | None) -> Noise:
    """Known variances give the noise its shape. Its ratio to the signal then fixes the scale."""
    floor, added, signal = family.noise(parameters, gram)
    if variances is None:
        return Noise(floor, added, signal, floor + added * family.noise_shape, None)
    scale = float(variances.mean()) / added
    return Noise(floor, added, signal, floor + variances / scale, scale)


def system_of(gram: Tensor, noise: Noise) -> System:
    covariance = gram.clone()
    covariance.diagonal().add_(noise.each)
    return System(covariance)


class Trial:
    """The negative log posterior of a family's parameters, given values at some points."""

    def __init__(
        self,
        family: Family,
        parameters: Array,
        geometry: Distances,
        y: Tensor,
        variances: Tensor | None,
    ) -> None:
        self.family, self.parameters = family, parameters
        self._problem = geometry, y, variances
        self._gram, self._derivatives = family.gram(parameters, geometry)
        self._noise = noise_of(family, parameters, self._gram, variances)
        system = system_of(self._gram, self._noise)
        self.solution = Solution(system, y - family.trend(geometry), self._noise.scale)
        self.loss = self.solution.loss + family.prior_loss(parameters)

    def at(self, parameters: Array) -> "Trial | None":
        """Return the same for other parameters; None if the kernel overflows there."""
        try:
            trial = Trial(self.family, parameters, *self._problem)
        except (NotPSDError, ValueError):
            return None
        return trial if math.isfinite(trial.loss) else None

    def derivatives(self) -> Tensor:
        """Return those of the matrix with its noise, as `Solution.score` takes them.

        The added noise is exp(the noise parameter) times the signal, and the floor is proportional
        to the diagonal's geometric mean. If the noise is known, it is the scale that moves instead,
        the other way.
        """
        derivatives, gram, noise = self._derivatives(), self._gram, self._noise
        diagonals = derivatives.diagonal(dim1=1, dim2=2)
        growth = signal_slopes(derivatives) / noise.signal  # Of the log of the noise.
        if self.family.has_nugget:
            growth[self.family.blocks["noise"]] += 1
        floors = noise.floor * (diagonals / gram.diagonal()).mean(1)
        if noise.scale is None:
            diagonals.add_(
                floors[:, None] + noise.added * growth[:, None] * self.family.noise_shape
            )
            return derivatives
        diagonals.add_((floors - noise.floor * growth)[:, None])
        return derivatives.addcmul_(growth[:, None, None], gram, value=-1)

    def score(self) -> tuple[Array, Array]:
        """Return the gradient of the loss, and the information in the data."""
        slope, information = map(to_array, self.solution.score(self.derivatives()))
        return slope + self.family.precision @ (self.parameters - self.family.centre), information


def descend(trial: Trial, steps: int, settled: float) -> tuple[Trial, Array]:
    """Fisher scoring with Marquardt's damping, until a step gains less than `settled`.

    Returns the last trial, and the last information.
    """
    family, damping = trial.family, 1.0
    lower, upper = family.bounds
    for _ in range(steps):
        (slope, information), parameters = trial.score(), trial.parameters
        free = ~((parameters <= lower) & (slope > 0) | (parameters >= upper) & (slope < 0))
        curvature = (information + family.precision) * (free & free[:, None])
        curvature *= 1 + 1e-12 * np.eye(len(free))  # Huge information would swamp the damping.
        for _ in range(_RETRIES):
            step = np.linalg.solve(curvature + damping * np.eye(len(free)), -slope * free)
            step *= _LONGEST_STEP / max(abs(step).max(), _LONGEST_STEP)
            better = trial.at((parameters + step).clip(lower, upper))
            if better is not None and better.loss < trial.loss:
                break
            damping = 6 * damping + 0.5
        else:
            break
        gain, trial, damping = trial.loss - better.loss, better, damping / 3
        if gain < settled and damping < 1:
            break
    return trial, information


def laplace(trial: Trial, information: Array) -> Optimum:
    # In the prior's own units, where its precision is the identity.
    root = np.linalg.cholesky(trial.family.covariance)
    values, vectors = np.linalg.eigh(root.T @ np.nan_to_num(information) @ root)
    values = values.clip(0)
    penalty = trial.family.prior_loss(trial.parameters) + float(np.log1p(values).sum()) / 2
    freedom = float((values / (1 + values)).sum())
    return Optimum(trial.parameters, root @ vectors / np.sqrt(1 + values), penalty, freedom)
