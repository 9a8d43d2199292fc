"""The GP of a quadrature loop at one moment: its estimate and its next points."""

from copy import deepcopy

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch import Tensor

from .._utils.progress import progress
from ..quadrature._model_posterior import IntegralPosterior
from ._domain import Domain
from ._fit import SMOOTHNESS, Family, Fit, Solution, evidence, fit, logarithmic

MAX_FITTED = 400
CANDIDATES_PER_STEP = 2048


class Surrogate:
    """Conditions on all the values, with hyperparameters that may date from fewer of them."""

    def __init__(
        self, domain: Domain, X: Tensor, Y: Tensor, noisy: bool, fitted: Fit | None
    ) -> None:
        self.domain, self.X, self.Y, self.noisy = domain, X, Y, noisy
        self.Z = domain.encode(X)
        low, high = (Y.min().item(), Y.max().item()) if len(Y) else (0.0, 0.0)
        self.informative = high > low
        self._shift = low / 2 + high / 2
        self._unit = high / 2 - low / 2 or abs(high) or 1.0
        self._y = (Y - self._shift) / self._unit
        self._families: dict[int, Family] = {}
        self._posteriors: dict[int, tuple[IntegralPosterior, bool]] = {}
        if fitted is None:
            # Matern 5/2 before any value. Equal values may hide a jump, so they get Matern 1/2.
            index, losses = 0 if len(Y) else 2, Y.new_full((len(SMOOTHNESS),), 100.0)
            losses[index] = 0.0
            fitted = Fit(0, self._family(index).centre.repeat(len(SMOOTHNESS), 1), losses, 1.0)
        self.fit = fitted

    def refit(self) -> None:
        if not self.informative:
            return
        rows = torch.arange(len(self.Y), device=self.Y.device)
        if len(rows) > MAX_FITTED:  # An even share of them, with both extremes.
            ranks = torch.linspace(0, len(rows) - 1, MAX_FITTED, device=rows.device).round().long()
            rows = self.Y.argsort(stable=True)[ranks]
        start = self.fit.parameters
        self.fit = fit(self.domain, self.Z[rows], self._y[rows], self.noisy, start, len(self.Y))
        self._posteriors.clear()

    def _family(self, index: int) -> Family:
        if index not in self._families:
            self._families[index] = Family(index, self.domain, self.Z, self._y, self.noisy)
        return self._families[index]

    def _posterior(self, index: int) -> tuple[IntegralPosterior, bool]:
        if index not in self._posteriors:
            self._posteriors[index] = self._family(index).posterior(self.fit.parameters[index])
        return self._posteriors[index]

    def _best(self) -> tuple[int, Solution]:
        index = int(self.fit.losses.argmin())
        solution = self._family(index).solve(self.fit.parameters[index])
        return index, solution if self.informative else solution._replace(scale=self.Y.new_ones(()))

    def estimate(self) -> tuple[float, float]:
        """Return the mean of the integral and its expected squared error."""
        index, solution = self._best()
        posterior, exact = self._posterior(index)
        mean, error = float(posterior.weights @ self._y), 0.0
        if not exact:  # The mean costs far less than the variance, so it gets a larger sample.
            form = posterior.embedding.form
            mean, error = self.domain.average(
                lambda Z: solution.constant + form.apply(Z, self.Z, solution.coefficients)
            )
        error += self.fit.inflation * float(solution.scale * posterior.variance)
        return self._shift + self._unit * mean, self._unit * (self._unit * error)

    def select(self, candidates: Tensor, pending: Tensor, q: int) -> Tensor:
        """Return q of the candidates, each the best given the pending and earlier ones."""
        # The roughest plausible kernel spreads the points, and costs little if f is smooth.
        plausible = evidence(self.fit.losses, min(self.fit.n, MAX_FITTED)) >= -1
        index = int(plausible.nonzero()[0])
        (posterior, _), noise = (
            self._posterior(index),
            self._family(index).noise(self.fit.parameters[index]),
        )
        chosen = candidates[:0]
        for _ in progress(range(q), "Choosing points"):
            if len(pending):
                posterior = posterior.extend(self.domain.encode(pending), noise)
            # A window that moves through the pool keeps each step quick.
            candidates = candidates.roll(-posterior.X.shape[0] * CANDIDATES_PER_STEP, 0)
            window = self.domain.encode(candidates[:CANDIDATES_PER_STEP])
            row = int(posterior.reduction(window[:, None], noise).argmax())
            pending = candidates[row : row + 1]
            chosen = torch.cat([chosen, pending])
            if not self.noisy:
                candidates = torch.cat([candidates[:row], candidates[row + 1 :]])
        return chosen

    def model(self) -> SingleTaskGP:
        """Return the best GP as an ordinary BoTorch model, in evaluation mode."""
        index, solution = self._best()
        family, parameters = self._family(index), self.fit.parameters[index]
        kernel = deepcopy(family.kernel(parameters))
        for part in kernel.modules():
            if getattr(part, "has_lengthscale", False):
                part.raw_lengthscale = torch.nn.Parameter(part.raw_lengthscale)
        standardize = Standardize(1, min_stdv=1e-150 if self.informative else torch.inf)
        model = SingleTaskGP(
            self.X.clone(),
            self.Y[:, None].clone(),
            likelihood=GaussianLikelihood(noise_constraint=logarithmic()),
            covar_module=ScaleKernel(kernel, outputscale_constraint=logarithmic()),
            input_transform=deepcopy(self.domain.transform),
            outcome_transform=standardize,
        )
        unit = self._unit / standardize.stdvs[0, 0]
        shift = (self._shift - standardize.means[0, 0]) / standardize.stdvs[0, 0]
        model.mean_module.constant = shift + unit * solution.constant
        model.covar_module.outputscale = unit**2 * solution.scale
        model.likelihood.noise = unit**2 * solution.scale * family.noise(parameters)
        return model.eval()
