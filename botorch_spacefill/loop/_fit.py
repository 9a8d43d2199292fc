"""Choose the kernel and lengthscales of a loop's GP, and weigh what that choice leaves out."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import torch
from botorch.models.kernels.categorical import CategoricalKernel
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from scipy.optimize import minimize
from torch import Tensor

from .._utils.linalg import cholesky
from ..embedding._expand import expand
from ..kernels import ProductMaternKernel, SquaredExponentialKernel
from ..quadrature._model_posterior import IntegralPosterior
from ._domain import Domain

SMOOTHNESS = (0.5, 1.5, 2.5, math.inf)  # One family of kernels each, from rough to smooth.


class Fit(NamedTuple):
    """Hyperparameters. A loop's `state_dict` stores these fields, so they must not change."""

    n: int  # The number of values at the time.
    parameters: Tensor  # For each family: d log lengthscales, then any log noise-to-signal ratio.
    losses: Tensor  # For each family: the negative log posterior.
    inflation: float  # The squared error expected, over the variance of the best GP.


class Solution(NamedTuple):
    """Generalised least squares for ``y ~ N(constant, scale * A)``."""

    constant: Tensor
    scale: Tensor
    coefficients: Tensor  # A^-1 (y - constant).
    loss: Tensor  # The negative log likelihood, with the constant and the scale integrated out.
    factor: Tensor


class Family:
    """A GP of given smoothness on encoded points Z, as a function of its parameters."""

    def __init__(self, index: int, domain: Domain, Z: Tensor, y: Tensor, noisy: bool) -> None:
        self.domain, self.Z, self.y, self.noisy = domain, Z, y, noisy
        d = Z.shape[-1]
        categories = domain.category_columns
        ordered = [column for column in range(d) if column not in categories]
        nu = SMOOTHNESS[index]
        kind = partial(ProductMaternKernel, nu) if nu < math.inf else SquaredExponentialKernel
        self._parts = [
            (
                make(
                    ard_num_dims=len(columns),
                    active_dims=columns,
                    lengthscale_constraint=logarithmic(),
                ).to(Z),
                columns,
            )
            for make, columns in ((kind, ordered), (CategoricalKernel, categories))
            if columns
        ]
        self._kernel = reduce(mul, (part for part, _ in self._parts))
        # Log-normal priors. Distances, and so plausible lengthscales, grow like sqrt(d).
        self.centre = Z.new_tensor([math.log(0.3 * math.sqrt(d))] * d + [-4.0] * noisy)
        self.spread = Z.new_tensor([1.5] * d + [4.0] * noisy)

    def kernel(self, parameters: Tensor) -> Kernel:
        """Return this family's one kernel object, set to these parameters and their graph."""
        for part, columns in self._parts:
            part._parameters["raw_lengthscale"] = parameters[None, columns]
        return self._kernel

    def noise(self, parameters: Tensor) -> Tensor:
        """Return the noise-to-signal ratio; its floor keeps the likelihood above rounding."""
        nugget = parameters.new_full((1,), 1e-13 * max(len(self.y), 10))
        return nugget + parameters[-1].exp() if self.noisy else nugget

    def solve(self, parameters: Tensor) -> Solution:
        n = len(self.y)
        gram = expand(self.kernel(parameters), self.Z.shape[-1]).gram(self.Z, self.Z)
        factor = cholesky(gram + self.noise(parameters).expand(n).diag(), warn=False)
        columns = torch.stack([self.y, torch.ones_like(self.y)], -1)
        values, ones = torch.linalg.solve_triangular(factor, columns, upper=False).T
        information = ones @ ones
        constant = values @ ones / information
        residual = values - constant * ones
        scale = residual @ residual / max(n - 1, 1)
        loss = ((n - 1) * scale.log() + information.log()) / 2 + factor.diagonal().log().sum()
        coefficients = torch.linalg.solve_triangular(factor.T, residual[:, None], upper=True)
        return Solution(constant, scale, coefficients[:, 0], loss, factor)

    def posterior(self, parameters: Tensor) -> tuple[IntegralPosterior, bool]:
        """Return the integral's posterior at unit scale, and whether its embedding is exact."""
        embedding, exact = self.domain.embed(self.kernel(parameters))
        noise = self.noise(parameters).expand(len(self.y))
        return IntegralPosterior(embedding, self.Z, noise, unknown_mean=len(self.y) > 0), exact

    def _loss(self, parameters: Tensor) -> Tensor:
        penalty = ((parameters - self.centre) / self.spread).square().sum() / 2
        return self.solve(parameters).loss + penalty

    def _mean(self, parameters: Tensor) -> Tensor:
        solution, (embedding, _) = (
            self.solve(parameters),
            self.domain.embed(self.kernel(parameters)),
        )
        return solution.constant + embedding.potential(self.Z) @ solution.coefficients

    def optimize(self, start: Tensor) -> tuple[Tensor, float]:
        """Return the most probable parameters and their loss."""
        best = (start, math.inf)

        def objective(values: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal best
            parameters = start.new_tensor(values)
            loss, gradient = _with_gradient(self._loss, parameters)
            if loss < best[1]:  # So a failed line search loses nothing.
                best = (parameters, loss)
            # Per point, so that the first step of the search is of order one.
            return loss / len(self.y), gradient.cpu().numpy() / len(self.y)

        reach = torch.stack([self.centre - 4 * self.spread, self.centre + 3 * self.spread], -1)
        options = {"ftol": 2e-4, "gtol": 0.05 / len(self.y), "maxfun": 50, "maxls": 6}
        minimize(
            objective,
            start.tolist(),
            jac=True,
            method="L-BFGS-B",
            bounds=reach.tolist(),
            options=options,
        )
        return best

    def parameter_variance(self, parameters: Tensor) -> Tensor:
        """Return the variance of the estimate under Laplace's approximation for the parameters."""
        step = 0.05  # Long enough to step over the rounding errors of a smooth kernel.
        moves = torch.cat([0 * self.spread[None], step * torch.eye(len(parameters)).to(parameters)])
        slopes = torch.stack([_with_gradient(self._loss, parameters + move)[1] for move in moves])
        hessian = (slopes[1:] - slopes[0]) / step * self.spread * self.spread[:, None]
        values, vectors = torch.linalg.eigh((hessian + hessian.T) / 2)
        gradient = _with_gradient(self._mean, parameters)[1] * self.spread
        return ((gradient @ vectors).square() / values.clamp_min(1)).sum()  # 1 is the prior's.


def fit(domain: Domain, Z: Tensor, y: Tensor, noisy: bool, start: Tensor | None, n: int) -> Fit:
    """Fit every family to values that are not all equal."""
    families = [Family(index, domain, Z, y, noisy) for index in range(len(SMOOTHNESS))]
    starts = [family.centre for family in families] if start is None else start
    optima = [family.optimize(first) for family, first in zip(families, starts, strict=True)]
    parameters = torch.stack([optimum for optimum, _ in optima])
    losses = y.new_tensor([loss for _, loss in optima])
    return Fit(n, parameters, losses, _inflation(families, parameters, losses))


def evidence(losses: Tensor, n: int) -> Tensor:
    """Return the log weight of each family, relative to the best.

    No family is the truth, and the likelihood then overstates the lead of the best; dividing
    by sqrt(n) measures that lead against its own sampling error.
    """
    return (losses.min() - losses) / math.sqrt(max(n, 1))


def _inflation(families: list[Family], parameters: Tensor, losses: Tensor) -> float:
    best, y = int(losses.argmin()), families[0].y
    weights = evidence(losses, len(y)).softmax(0)
    means, variances = y.new_zeros(2, len(families))
    for index in (weights > 1e-6).nonzero()[:, 0].tolist():
        solution = families[index].solve(parameters[index])
        posterior, _ = families[index].posterior(parameters[index])
        means[index] = posterior.weights @ y
        variances[index] = solution.scale * posterior.variance.clamp_min(1e-16)
        if index == best:
            excess = (_cross_validated_scale(solution) / solution.scale - 1).clamp_min(0)
    total = weights @ (variances + (means - means[best]) ** 2)
    total += families[best].parameter_variance(parameters[best])
    return max(float(total / variances[best] + excess), 1.0)


def _cross_validated_scale(solution: Solution) -> Tensor:
    """Return the scale at which leave-one-out residuals have the size that the GP predicts."""
    inverse = torch.cholesky_inverse(solution.factor)
    precisions = inverse.diagonal() - inverse.sum(0) ** 2 / inverse.sum()
    return (solution.coefficients**2 / precisions).mean()


def _with_gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> tuple[float, Tensor]:
    with torch.enable_grad():
        at = at.clone().requires_grad_()
        value = function(at)
        return value.item(), torch.autograd.grad(value, at)[0]


def logarithmic() -> Positive:
    """A constraint under which the raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)
