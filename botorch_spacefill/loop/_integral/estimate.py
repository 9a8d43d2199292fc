"""One output's estimate of its integral, and how far to trust it."""

from functools import cached_property

import torch
from scipy.special import stdtrit
from torch import Tensor

from ...models._average import Average
from ...models._fitting.members import Part
from ...models._gp import Values
from .integrals import BLOCKS, Integrals
from .tails import tail_error

# Values are few if they number under six, and under a fifth of all; a smooth f spreads its mass
# over more than half. A standard error below 1% of the mass shows that the peak is resolved.
_FEW, _FEW_SHARE, _RESOLVED = 6, 0.2, 0.01


def satterthwaite_factor(squares: Tensor) -> float:
    """Return the factor for a standard error whose scale is the mean of n squared residuals.

    If a few of them make up that mean, it has fewer degrees of freedom than the n - 1 of the
    interval. The ratio of Student's quantiles makes up for that.
    """
    squares, degrees = squares.clamp_min(1e-300), max(len(squares) - 1, 1)
    shares = squares / squares.sum()
    effective = min(degrees, 1 / float(shares @ shares))
    return float(stdtrit(effective, 0.975) / stdtrit(degrees, 0.975))


class OutputIntegral:
    """The likeliest GP's integral after each of n points, with an error that all the GPs judge.

    Args:
        exact_weights: Those of the values in the average itself, if they cover a finite measure.
    """

    def __init__(
        self, average: Average, integrals: Integrals, exact_weights: Tensor | None
    ) -> None:
        self.average, self._integrals, self._sample = average, integrals, average.sample
        self._exact_weights = None if self._sample.is_noisy else exact_weights
        self.is_exact = self._exact_weights is not None
        self.is_informative = self._sample.is_informative
        self._weights = average.weights

    @cached_property
    def _own(self) -> tuple[Tensor, Tensor]:
        """The `n x parts` means and unit-scale variances of the integral."""
        pairs = []
        for part in self.average.parts:
            embedding, potential = self._integrals.of(part.member)
            pairs.append(part.solution.predict_in_turn(potential[:, None], embedding.energy()))
        means, variances = (torch.cat(columns, 1) for columns in zip(*pairs, strict=True))
        return means, variances

    @cached_property
    def _disagreement(self) -> Tensor:
        means = self._own[0]
        return (means - means[:, :1]).square() @ self._weights

    def _squared_errors(self, part: Part, variances: Tensor) -> Tensor:
        """Widen a GP's unit-scale variances for what it takes as known.

        1. The scale rises to what leave-one-out residuals show: on average, or weighted by their
           influence on the integral, since f may vary most where the points are fewest.
        2. It rises again for the degrees of freedom that the fit used up, counted twice as in
           Akaike's final prediction error.
        3. The estimate's own GP adds the variance due to its parameters.
        4. It rises by `satterthwaite_factor` if a few residuals make up the scale.
        """
        if not self.is_informative or (degrees := len(self._sample.y) - 1) == 0:
            return part.weight * part.scale * variances
        squares = part.solution.surprises().clamp_min(1e-300)
        influence = part.member.system.influence(self._integrals.of(part.member).potential)
        surprise = max(float(squares.mean()), float(squares @ influence), 1)
        optimism = max(degrees / max(degrees - 2 * part.freedom, 2), 1)
        errors = part.weight * part.solution.scale * surprise * optimism * variances
        if part is self.average.parts[0]:
            errors = errors + self._parameter_variance(part)
        return errors * satterthwaite_factor(squares) ** 2

    def _parameter_variance(self, part: Part) -> Tensor:
        """The mean moves with the parameters as ``p' a - w' A a`` does, for fixed a and w."""
        assert part.optimum is not None
        member, a, Z = part.member, part.solution.coefficients, part.member.Z
        w = member.system.weights(member.system.whiten_rows(self._integrals.of(member).potential))
        with torch.enable_grad():
            parameters = Z.new_tensor(member.parameters, requires_grad=True)
            form = member.family.form(parameters)
            sums = form.apply(Z, Z, torch.stack([a, torch.ones_like(a) / len(a)]))
            # The noise is in proportion to the signal, and to the exponential of its own block.
            signal = (form.diagonal(Z) - sums[1]).mean()
            growth = signal / member.noise.signal + member.family.named(parameters).get("noise", 0)
            fitted = sums[0] + growth * member.noise.each * a
            mean = self._integrals.embed(form).potential(Z) @ a - w @ fitted
            (slope,) = torch.autograd.grad(mean, parameters)
        return (slope @ Z.new_tensor(part.optimum.root)).square().sum()

    @cached_property
    def _scaled(self) -> tuple[Tensor, Tensor]:
        """The n means and squared errors, in the sample's units."""
        parts, (each, variances), integrals = self.average.parts, self._own, self._integrals
        own = map(self._squared_errors, parts, variances.T)
        means, squares = each[:, 0].clone(), sum(own, start=self._disagreement)
        if self.is_informative:
            best = parts[0]
            missed = integrals.refined(best.member) - integrals.of(best.member).potential
            change = missed @ best.solution.coefficients
            means = means + change.mean()
            squares = squares + change.var() / BLOCKS + tail_error(best, integrals) ** 2
        if self._exact_weights is not None:
            means[-1], squares[-1] = self._exact_weights @ self._sample.y, 0.0
        return means, squares

    @property
    def history(self) -> tuple[Tensor, Tensor]:
        """The mean after each point, and its standard error, in raw units."""
        (means, squares), shift, unit = self._scaled, self._sample.shift, self._sample.unit
        rounding = torch.finfo(torch.float64).eps * (shift + unit * self._sample.y).abs().max()
        return shift + unit * means, unit * squares.sqrt() + rounding

    def calibrated(self) -> Average:
        """Return the average, changed until its integral has this estimate's mean and variance.

        With the members' integrals I_k, the least change in their weights that gives I_0 is::

            w_k (I_k - I) (I_0 - I) / sum_l w_l (I_l - I)^2,    where I = sum_l w_l I_l
        """
        (means, variances), weights = (each[-1] for each in self._own), self._weights
        gaps = means - means[0]
        gaps = gaps - weights @ gaps
        mix = weights * (1 + gaps * gaps[0] / (weights @ gaps.square()).clamp_min(1e-300))
        factor = (self._scaled[1] - self._disagreement)[-1] / self.average.total(variances.unbind())
        return self.average.adjusted(max(float(factor), 1), mix)

    def surprise(self, X: Tensor, Y: Tensor, slack: float) -> float:
        """Return the root mean square of the standardised errors with which it predicts Y.

        The first `slack` of each error is forgiven.
        """
        values = Values(self._integrals.domain.encode(X))
        shift = self._sample.shift
        unit = self._sample.unit
        means, variances = self.average.moments(values, joint=False)
        errors = (((Y - shift) / unit - means).abs() - slack / unit).clamp_min(0)
        return float((errors**2 / (variances + self.average.noise)).mean().sqrt())

    def is_peaked(self, shares: Tensor) -> bool:
        """Whether a few values carry most of the mass, and the GP cannot vouch for the rest.

        `shares` are the probabilities of lying nearest to each point.
        """
        masses = (self._sample.y - self._sample.y.median()).abs() * shares
        if not masses.any() or self._scaled[1][-1].sqrt() <= _RESOLVED * masses.sum():
            return False
        effective = masses.sum() ** 2 / (masses @ masses)  # Kish's effective sample size.
        return bool(effective < min(len(masses) * _FEW_SHARE, _FEW))
