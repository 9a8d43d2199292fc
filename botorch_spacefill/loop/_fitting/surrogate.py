"""The GPs of one output: their estimate of its integral, and how far to trust it."""

import math
from copy import deepcopy
from functools import cached_property

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from scipy.special import stdtrit
from torch import Tensor

from ...embedding._embedding import Embedding
from .._domain import COARSE_SIZE, Domain
from .families import Anova, Family, Polynomials, families, gradient, logarithmic
from .fit import Optimum, optimize
from .solution import Solution

MAX_FITTED = 400  # The most values that choose the parameters; all of them enter the estimate.
MAX_FITTED_ENTRIES = 2**21  # Of the d x n x n factors.
_NEGLIGIBLE = 1e-4  # The weight of a GP that is not worth integrating.
# Values are few if they number under six, and under a fifth of all; a smooth f spreads its mass
# over more than half. A standard error below 1% of the mass shows that the peak is resolved.
_FEW, _FEW_SHARE, _RESOLVED = 6, 0.2, 0.01


class Candidate:
    """One family's fitted GP, given all the values."""

    def __init__(self, family: Family, optimum: Optimum, Z: Tensor, y: Tensor) -> None:
        self.family, self.optimum, self.Z = family, optimum, Z
        self.form = family.form(optimum.parameters)
        self.noise = family.noise(optimum.parameters, len(Z))
        self.solution = Solution(family.covariance(optimum.parameters, Z), y)

    def predict(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and variances of new values."""
        means, variances = self.solution.predict_in_turn(
            self.form.gram(self.Z, Z), self.form.diagonal(Z)
        )
        return means[-1], self.solution.scale * (variances[-1] + self.noise)

    @cached_property
    def embedding(self) -> Embedding:
        return self.family.domain.embed(self.form)

    @cached_property
    def integral(self) -> tuple[Tensor, Tensor]:
        """The mean and the unit-scale variance of the integral, after each of the n points."""
        potential = self.embedding.potential(self.Z)
        means, variances = self.solution.predict_in_turn(
            potential[:, None], self.embedding.energy()
        )
        return means[:, 0], variances[:, 0]

    @cached_property
    def squared_errors(self) -> Tensor:
        """Widen the variances for what this GP takes as known.

        1. The scale rises to what leave-one-out residuals show: on average, or weighted by their
           influence on the integral, since f may vary most where the points are fewest.
        2. It rises again for the degrees of freedom that the fit used up, counted twice as in
           Akaike's final prediction error.
        3. The doubt about the parameters is added.
        4. If a few residuals make up the scale, it has fewer degrees of freedom than the n - 1 of
           the interval (Satterthwaite). The ratio of Student's quantiles makes up for that.
        """
        degrees, squares = len(self.Z) - 1, self.solution.left_out()
        optimism = max(degrees / max(degrees - 2 * self.optimum.freedom, 2), 1)
        weighted = squares @ self.solution.influence(self.embedding.potential(self.Z))
        scale = self.solution.scale * squares.mean().maximum(weighted).clamp_min(1) * optimism
        shares = squares / squares.sum()
        effective = min(degrees, 1 / float(shares @ shares))
        tails = float(stdtrit(effective, 0.975) / stdtrit(degrees, 0.975)) ** 2
        return tails * (scale * self.integral[1] + self._parameter_variance())

    def tail_error(self) -> float:
        """Return the standard error that tails longer than a normal distribution's add."""
        domain = self.family.domain
        if not (columns := domain.long_tailed_columns) or isinstance(self.family, Polynomials):
            return 0.0
        sample = domain.encode(domain.sample)
        beyond = (self._error_beyond(sample, column) for column in columns)
        return math.hypot(self._error_in_gaps(sample, columns), *beyond)

    def _error_beyond(self, sample: Tensor, column: int) -> float:
        """Return ``P(beyond) |the input's main effect at its outermost value|``, over both ends.

        No value says what f does farther out. It may well change there by as much again as it has
        from its average, as an exponential does under an exponential tail.
        """

        def average(Z: Tensor) -> float:
            return float(self.form.apply(Z, self.Z, self.solution.coefficients).mean())

        error, others = 0.0, sample[:COARSE_SIZE].clone()
        overall, ends = average(others), self.family.domain.measure._box()[:, column]
        for sign, end, edge in zip((-1, 1), ends, self.Z[:, column].aminmax(), strict=True):
            if end.isinf():
                others[:, column] = edge
                outside = max(int((sign * (sample[:, column] - edge) > 0).sum()), 0.5)
                error += outside / len(sample) * abs(average(others) - overall)
        return error

    def _error_in_gaps(self, sample: Tensor, columns: list[int]) -> float:
        """Return the integral's change when inputs in long tails take the nearest value seen.

        The points lie far apart there, and in the gaps the GP returns to its constant whatever f
        does. The errors share a sign, which its own variance does not allow for.
        """
        held = sample.clone()
        for column in columns:
            seen, values = self.Z[:, column].sort().values, sample[:, column].contiguous()
            nearest = seen[torch.searchsorted((seen[1:] + seen[:-1]) / 2, values)]
            held[:, column] = torch.where((values < 0) | (values > 1), nearest, values)
        moved = (held != sample).any(1)
        free, fixed = (
            self.form.apply(part[moved], self.Z, self.solution.coefficients).sum()
            for part in (sample, held)
        )
        return float(free - fixed) / len(sample)

    def _parameter_variance(self) -> Tensor:
        """The mean moves with the parameters as ``p' a - w' A a`` does, for fixed a and w."""
        family, Z, coefficients = self.family, self.Z, self.solution.coefficients
        weights = self.solution.quadrature_weights(self.embedding.potential(Z))

        def mean(parameters: Tensor) -> Tensor:
            form = family.form(parameters)
            fitted = (
                form.apply(Z, Z, coefficients) + family.noise(parameters, len(Z)) * coefficients
            )
            return family.domain.embed(form).potential(Z) @ coefficients - weights @ fitted

        slope = gradient(mean, self.optimum.parameters)
        return slope @ self.optimum.covariance @ slope


class Surrogate:
    """Fits every family afresh, so that it depends on the data alone.

    Attributes:
        informative: Whether the values differ. If not, it uses one rough GP of their size.
        candidates: The plausible GPs with their weights, the likeliest first.
    """

    def __init__(self, domain: Domain, X: Tensor, Y: Tensor, noisy: bool) -> None:
        self.domain, self.X, self.Y, self.noisy = domain, X, Y, noisy
        low, high = Y.min().item(), Y.max().item()
        self.informative = high / 2 > low / 2
        self._shift = low / 2 + high / 2 if self.informative else low
        self._unit = high / 2 - low / 2 or abs(high) or 1.0
        self._y, Z = (Y - self._shift) / self._unit, domain.encode(X)
        if self.informative:
            self.candidates = _weigh(families(domain, noisy), Z, self._y)
        else:
            family = Anova(domain, noisy, nu=0.5)
            guess = Optimum(family.with_weights(1 / family.dim), 0 * family.precision, 0.0, 0.0)
            self.candidates = [(1.0, Candidate(family, guess, Z, self._y))]
        self._best = self.candidates[0][1]
        self._scale = self._best.solution.scale if self.informative else Y.new_ones(())

    @cached_property
    def exact_sum(self) -> Tensor | None:
        """The scaled values' average, if they are noise-free and cover a finite measure."""
        return None if self.noisy else self.domain.exact_sum(self.X, self._y)

    @cached_property
    def estimates(self) -> tuple[Tensor, Tensor]:
        """The likeliest GP's mean of the integral after each point, and its standard error."""
        best = self._best
        means, squares = best.integral
        if self.informative:
            squares = sum(  # type: ignore[assignment]
                weight * (each.squared_errors + (each.integral[0] - means) ** 2)
                for weight, each in self.candidates
            )
            change, error = self.domain.refine(best.embedding, best.Z, best.solution.coefficients)
            means, squares = means + change, squares + error + best.tail_error() ** 2
        if self.exact_sum is not None:
            means = torch.cat([means[:-1], self.exact_sum[None]])
            squares = torch.cat([squares[:-1], squares.new_zeros(1)])
        rounding = torch.finfo(torch.float64).eps * self.Y.abs().max()
        return self._shift + self._unit * means, self._unit * squares.sqrt() + rounding

    def surprise(self, X: Tensor, Y: Tensor, slack: float) -> float:
        """Return the root mean square of the standardised errors with which it predicts Y.

        The first `slack` of each error is forgiven.
        """
        Z, squares = self.domain.encode(X), torch.zeros_like(Y)
        means = self._best.predict(Z)[0]
        for weight, each in self.candidates:
            own, variances = each.predict(Z)
            squares += weight * (variances + (own - means) ** 2)
        errors = (((Y - self._shift) / self._unit - means).abs() - slack / self._unit).clamp_min(0)
        return float((errors**2 / squares).mean().sqrt())

    def is_peaked(self) -> bool:
        """Whether a few values carry most of the mass, and the GP cannot vouch for the rest."""
        if not self.informative:
            return False
        masses = (self._y - self._y.median()).abs() * self.domain.shares(self._best.Z)
        if self.estimates[1][-1] <= _RESOLVED * self._unit * masses.sum():
            return False
        effective = masses.sum() ** 2 / (masses @ masses)  # Kish's effective sample size.
        return bool(effective < min(len(masses) * _FEW_SHARE, _FEW))

    def model(self) -> SingleTaskGP:
        """Return the likeliest GP as an ordinary BoTorch model, in evaluation mode."""
        best = self._best
        kernel = best.family.kernel(best.optimum.parameters)
        standardize = Standardize(1, min_stdv=0.0 if self.informative else torch.inf)
        model = SingleTaskGP(
            self.X.clone(),
            self._y[:, None].clone(),  # The squares of the values themselves may underflow.
            likelihood=GaussianLikelihood(noise_constraint=logarithmic()),
            covar_module=ScaleKernel(kernel, outputscale_constraint=logarithmic()),
            input_transform=deepcopy(self.domain.transform),
            outcome_transform=standardize,
        )
        mean, deviation = standardize.means[0, 0], standardize.stdvs[0, 0]
        model.mean_module.constant = (best.solution.constant - mean) / deviation
        model.covar_module.outputscale = self._scale / deviation**2
        model.likelihood.noise = self._scale / deviation**2 * best.noise[None]
        standardize.means = self._shift + self._unit * standardize.means
        standardize.stdvs = self._unit * standardize.stdvs
        standardize._stdvs_sq = standardize.stdvs**2
        return model.eval()


def _weigh(kinds: list[Family], Z: Tensor, y: Tensor) -> list[tuple[float, Candidate]]:
    """Fit each family, and weigh it by its evidence.

    No family is the truth, and the evidence then overstates the lead of the best; dividing its
    logarithm by sqrt(n) measures that lead against its own sampling error.
    """
    (n, d), rows = Z.shape, torch.arange(len(y), device=y.device)
    if n > (most := min(MAX_FITTED, math.isqrt(MAX_FITTED_ENTRIES // d))):
        ranks = torch.linspace(0, n - 1, most, device=y.device).round().long()
        rows = y.argsort(stable=True)[ranks]  # An even share of the values, with both extremes.
    fits = [(family, optimize(family, Z[rows], y[rows])) for family in kinds]
    found = [Candidate(family, fit, Z, y) for family, fit in fits if family.admits(fit.parameters)]
    losses = torch.stack([each.solution.loss + each.optimum.penalty for each in found])
    weights = (-losses / math.sqrt(n)).softmax(0).tolist()
    pairs = sorted(zip(weights, found, strict=True), key=lambda pair: -pair[0])
    return [pair for pair in pairs if pair[0] > _NEGLIGIBLE]
