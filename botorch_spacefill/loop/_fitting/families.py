"""The kinds of GP that a loop weighs against each other, as functions of their parameters."""

import math
from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import torch
from botorch.models.kernels.categorical import CategoricalKernel
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn.functional import softplus

from ...embedding._formulas.anova import DEGREE, Centred, Polynomial, orthonormal, stationary
from ...embedding._formulas.atoms import take
from ...embedding._formulas.form import Form, Term
from ...embedding._formulas.stationary import Categorical
from ...kernels import SquaredExponentialKernel
from ...kernels._anova import AnovaKernel, PolynomialAnovaKernel
from .._domain import Domain

LEAST_NOISE = (
    1e-13  # The least noise, per point and unit of variance, that keeps a likelihood exact.
)
_LOG_EXACT_NUGGET = -20.0  # Residuals below 5e-5 of the signal: f is a polynomial.

Chain = Callable[[Tensor], Tensor]


class Prior:
    """Normal parameters that share a part: ``centre + shared * g + own * u_j``, within bounds."""

    def __init__(
        self,
        centre: list[float],
        own: float,
        shared: float = 0.0,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        self.centre = torch.tensor(centre, dtype=torch.float64)
        self.covariance = own**2 * torch.eye(len(centre), dtype=torch.float64) + shared**2
        reach = math.hypot(own, shared) * self.centre.new_tensor([[-4.0], [3.0]])
        self.bounds = self.centre + reach
        if bounds is not None:
            self.bounds[0], self.bounds[1] = bounds


class Family:
    """A product of one factor for each column, on encoded points.

    All parameters are logarithms. The first d say how much each column matters, with the ordered
    columns before the categories. A subclass's own come next, and any noise-to-signal ratio last.
    """

    def __init__(self, domain: Domain, priors: list[Prior], noisy: bool, nugget: bool) -> None:
        self.domain, self.dim = domain, domain.measure.dim
        self.categories = tuple(domain.category_columns)
        self.ordered = domain.ordered_columns
        self.has_noise = noisy or nugget
        if noisy:
            priors = [*priors, Prior([-3.0], 3.0, bounds=(-32.0, 8.0))]
        elif nugget:  # It takes up whatever a stiff kernel cannot follow.
            priors = [*priors, Prior([-10.0], 6.0, bounds=(-32.0, 5.0))]
        device = domain.measure.device
        self.centre = torch.cat([prior.centre for prior in priors]).to(device)
        self.bounds = torch.cat([prior.bounds for prior in priors], 1).to(device)
        self.precision = torch.block_diag(*(p.covariance for p in priors)).inverse().to(device)

    def starts(self, n: int) -> list[Tensor]:
        """Return the parameters from which to begin a fit to n values."""
        raise NotImplementedError

    def admits(self, parameters: Tensor) -> bool:
        """Whether a fit with these parameters may compete with the other families."""
        return True

    def _atom(self, parameters: Tensor) -> Any:
        """Return the factors on the ordered columns."""
        raise NotImplementedError

    def _slopes(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Chain]:
        """Return those factors between `columns x n x 1` points, and their derivatives.

        The first derivative is each factor's in its column's parameter. The second result maps
        the product of all the other factors to the kernel's derivatives in the family's own.
        """
        raise NotImplementedError

    def _kernel(self, parameters: Tensor) -> Kernel:
        raise NotImplementedError

    def _variances(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the kernel's mean variance, and the part of it that is not a constant's."""
        raise NotImplementedError

    def _categorical(self, parameters: Tensor) -> Categorical:
        rates = parameters[len(self.ordered) : self.dim, None, None].exp()
        return Categorical(self.categories, (rates,))

    def form(self, parameters: Tensor) -> Form:
        atoms = self._atom(parameters), self._categorical(parameters)
        return Form([Term(tuple(atom for atom in atoms if atom.columns))], self.dim, torch.Size())

    def noise(self, parameters: Tensor, n: int) -> Tensor:
        total, signal = self._variances(parameters)
        floor = LEAST_NOISE * max(n, 10) * total
        return floor + parameters[-1].exp() * signal if self.has_noise else floor

    def covariance(self, parameters: Tensor, Z: Tensor) -> Tensor:
        gram = self.form(parameters).gram(Z, Z)
        return gram + self.noise(parameters, len(Z)).expand(len(Z)).diag()

    def derivatives(self, parameters: Tensor, Z: Tensor) -> Tensor:
        """Return the `p x n x n` derivatives of `covariance`."""
        parts, chain = [], None
        if self.ordered:
            *pair, chain = self._slopes(parameters, take(Z, self.ordered).T[..., None])
            parts.append(pair)
        if self.categories:
            atom, x = self._categorical(parameters), take(Z, self.categories).T[..., None]
            parts.append([atom.value(x, x.mT), -atom.slope(x, x.mT)])
        factors, slopes = map(torch.cat, zip(*parts, strict=True))
        others = _products_without_each(factors)
        rows = [slopes * others]
        if chain is not None:
            rows.append(chain(others[: len(self.ordered)]))
        result = torch.cat([*rows, Z.new_zeros(int(self.has_noise), len(Z), len(Z))])
        noise = gradient(lambda at: self.noise(at, len(Z)) + 0 * at[0], parameters)
        result.diagonal(dim1=1, dim2=2).add_(noise[:, None])
        return result

    def kernel(self, parameters: Tensor) -> Kernel:
        """Return `form` as a GPyTorch kernel."""
        parts = [self._kernel(parameters)] if self.ordered else []
        if count := len(self.categories):  # BoTorch's kernel averages over its columns.
            lengths = -parameters[len(self.ordered) : self.dim] - math.log(count)
            parts.append(_build(CategoricalKernel, self.categories, lengths, ard_num_dims=count))
        return reduce(mul, parts)


class Smooth(Family):
    """The RBF kernel, in which the inputs interact freely. A column's parameter is its rate."""

    def __init__(self, domain: Domain, noisy: bool) -> None:
        d = domain.measure.dim  # Distances, and so plausible lengthscales, grow like sqrt(d).
        rates = Prior([-math.log(0.3 * math.sqrt(d))] * d, own=1.0, shared=1.1)
        super().__init__(domain, [rates], noisy, nugget=False)

    def starts(self, n: int) -> list[Tensor]:
        # A fast wave has an optimum of its own, at a lengthscale near the spacing of the points.
        short = self.centre.clone()
        short[: self.dim] = math.log(n) / self.dim
        return [self.centre, short] if short[0] > self.centre[0] + 0.5 else [self.centre]

    def _atom(self, parameters: Tensor) -> Any:
        lengths = (-parameters[: len(self.ordered), None, None]).exp()
        return stationary(self.ordered, math.inf, lengths)

    def _slopes(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Chain]:
        atom = self._atom(parameters)
        return atom.value(x, x.mT), -atom.slope(x, x.mT), lambda others: others[:0]

    def _kernel(self, parameters: Tensor) -> Kernel:
        lengths = -parameters[: len(self.ordered)]
        return _build(SquaredExponentialKernel, self.ordered, lengths, ard_num_dims=len(lengths))

    def _variances(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        return parameters.new_ones(()), parameters.new_ones(())


class _Weighted(Family):
    """An ANOVA kernel. A column's parameter is its weight; small weights make the GP additive."""

    def __init__(self, domain: Domain, own: Prior, noisy: bool, nugget: bool) -> None:
        weights = Prior([-2.5] * domain.measure.dim, own=2.0, shared=3.0)
        super().__init__(domain, [weights, own], noisy, nugget)
        self._own = slice(self.dim, self.dim + len(own.centre))

    def with_weights(self, weight: float) -> Tensor:
        """Return the prior's centre, but with this weight for every column."""
        return torch.cat(
            [self.centre.new_full((self.dim,), math.log(weight)), self.centre[self.dim :]]
        )

    def starts(self, n: int) -> list[Tensor]:
        # The additive optimum is a separate one. With one column, there is no other.
        return [self.with_weights(weight) for weight in (0.4, 0.0025)[: self.dim]]

    def _variances(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        ordered = softplus(parameters[: len(self.ordered)]).sum()
        categories = parameters[len(self.ordered) : self.dim].exp().sum()
        return ordered.exp(), ordered.expm1() - (-categories).expm1()


class Anova(_Weighted):
    """ANOVA factors of smoothness nu. Its own parameters are their lengthscales."""

    def __init__(self, domain: Domain, noisy: bool, nu: float) -> None:
        centre, bounds = (
            [math.log(0.5)] * len(domain.ordered_columns),
            (math.log(0.01), math.log(8)),
        )
        lengths = Prior(centre, own=0.7, shared=1.0, bounds=bounds)
        super().__init__(domain, lengths, noisy, nugget=nu == math.inf)
        self.nu = nu

    def _atom(self, parameters: Tensor) -> Centred:
        values = parameters.exp()[:, None, None]
        fitted = values[: len(self.ordered)], values[self._own]
        return Centred(self.ordered, (*fitted, *self.domain.nodes), self.nu)

    def _slopes(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Chain]:
        factors, by_weight, by_length = self._atom(parameters).slopes(x)
        return factors, by_weight, lambda others: by_length * others

    def _kernel(self, parameters: Tensor) -> Kernel:
        arguments = self.nu, parameters[None, : len(self.ordered)], *self.domain.nodes
        return _build(AnovaKernel, self.ordered, parameters[self._own], *arguments)


class Polynomials(_Weighted):
    """Polynomial ANOVA factors. Its own parameters give the degrees' shares of each weight."""

    def __init__(self, domain: Domain, noisy: bool) -> None:
        shares = Prior([-float(degree) for degree in range(DEGREE)], own=2.0)
        super().__init__(domain, shares, noisy, nugget=True)
        self._coefficients = orthonormal(*domain.nodes)
        self._noisy = noisy

    def admits(self, parameters: Tensor) -> bool:
        """On an unbounded measure, admit only a fit that leaves nothing to the nugget.

        What a polynomial misses grows in the tails, where a nugget takes it for even noise. It
        would then win on evidence, with a biased integral and a narrow interval.
        """
        exact = parameters[-1] < _LOG_EXACT_NUGGET
        return self._noisy or bool(exact or self.domain.bounded_columns.all())

    def _log_variances(self, parameters: Tensor) -> Tensor:
        return parameters[: len(self.ordered), None, None] + parameters[self._own].log_softmax(0)

    def _atom(self, parameters: Tensor) -> Polynomial:
        return Polynomial(self.ordered, (self._log_variances(parameters).exp(), self._coefficients))

    def _slopes(self, parameters: Tensor, x: Tensor) -> tuple[Tensor, Tensor, Chain]:
        atom = self._atom(parameters)
        features = atom.features(x)[:, :, 0] * atom.parameters[0].sqrt()
        excess = features @ features.mT

        def chain(others: Tensor) -> Tensor:
            degrees = [(p[..., None] * p[:, None] * others).sum(0) for p in features.unbind(-1)]
            shares = parameters[self._own].softmax(0)[:, None, None]
            return torch.stack(degrees) - shares * (excess * others).sum(0)

        return 1 + excess, excess, chain

    def _kernel(self, parameters: Tensor) -> Kernel:
        arguments = self._log_variances(parameters), self._coefficients
        return PolynomialAnovaKernel(*arguments, active_dims=self.ordered).to(parameters)


def families(domain: Domain, noisy: bool) -> list[Family]:
    """Return those that suit the domain."""
    smoothness = (0.5, 1.5, 2.5, math.inf) if domain.ordered_columns else (0.5,)
    found = [Smooth(domain, noisy), *(Anova(domain, noisy, nu) for nu in smoothness)]
    if domain.ordered_columns and domain.has_light_tails:
        found.append(Polynomials(domain, noisy))
    return found


def _products_without_each(factors: Tensor) -> Tensor:
    """Multiply all the factors but one, for each. A division would fail where one is zero."""
    result, after = torch.ones_like(factors), factors[-1].clone()
    for j in range(1, len(factors)):
        torch.mul(result[j - 1], factors[j - 1], out=result[j])
    for j in range(len(factors) - 2, -1, -1):
        result[j] *= after
        after *= factors[j]
    return result


def _build(
    kind: type[Kernel], columns: tuple[int, ...], log_lengths: Tensor, *args: Any, **options: Any
) -> Kernel:
    kernel = kind(*args, active_dims=columns, lengthscale_constraint=logarithmic(), **options)
    return kernel.to(log_lengths).initialize(raw_lengthscale=log_lengths[None])


def logarithmic() -> Positive:
    """A constraint under which the raw parameter is the logarithm."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def gradient(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    with torch.enable_grad():
        at = at.clone().requires_grad_()
        return torch.autograd.grad(function(at), at)[0]
