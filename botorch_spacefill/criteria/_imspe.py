"""The integrated mean squared prediction error of a design."""

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from .._tables.outcomes import check_same_rows
from .._utils.inputs import TensorLike, check_option, check_size
from .._utils.numerics.kriging import Kriging, as_noise, check_problem, repeats, semidefinite
from ..embedding._embedding import Embedding
from ..embedding._expand import expand
from ..embedding._formulas.form import Form
from ..embedding._integrators.grids import replace_by_nodes, split_rule, splittable
from ..embedding._integrators.products import ProductIntegrals, are_crowded, sum_over_nodes
from ..measures import DiscreteMeasure, Measure
from ..measures._convert import MeasureLike, as_measure

MAX_IMSPE_POINTS = 4096

_NODES = 2**14
_EPSILON = torch.finfo(torch.float64).eps
_MOST_ROUNDING = 1e-3  # Past this share of the value, averaging over nodes is more accurate.


class PredictionError:
    """The IMSPE as a function of float64 points, with an estimate of its rounding error."""

    def __init__(self, form: Form, measure: Measure, constant: bool = True) -> None:
        self.form, self.measure, self.constant = form, measure._simplify(), constant
        form.check(self.measure)
        finite = self.measure._as_discrete() is not None
        self.split = None if finite else splittable(form, self.measure)
        self.nodes: DiscreteMeasure | None = None
        if self.split is None:
            self.nodes = replace_by_nodes(
                measure, _NODES, f"The IMSPE of {form.name} has no exact rule here"
            )

    def settle(self, X: Tensor, noise: Tensor, warn: bool = True) -> tuple[Tensor, Tensor]:
        """Evaluate at X, and give up the product formula for good if it cancels badly there."""
        if self.nodes is None and self.form.dim > 1 and are_crowded(self.form, X):
            what = f"{self.form.name} has too many terms for the exact IMSPE at so many points"
            self.nodes = replace_by_nodes(self.measure, _NODES, what)
        value, rounding = self(X, noise, warn)
        if self.nodes is None and self.form.dim > 1 and (rounding > _MOST_ROUNDING * value).any():
            what = "The exact IMSPE cancels in float64 for so smooth a kernel at these points"
            self.nodes = replace_by_nodes(self.measure, _NODES, what)
            return self(X, noise, False)
        return value, rounding

    def __call__(self, X: Tensor, noise: Tensor, warn: bool = False) -> tuple[Tensor, Tensor]:
        gram, trend = self.form.gram(X, X), torch.ones_like(X[..., : int(self.constant)])
        system = Kriging(gram, trend, noise, repeats(X, noise)[0], warn=warn)
        # With w any unbiased weights, the error at x is theirs less what the best step gains:
        # K(x, x) - 2 w'k(x) + w'Kw - |F (k(x) - Kw)|^2.
        weights = system.unbiased(X.new_ones(trend.shape[-1], 1))
        shift = system.covariance(weights)
        if self.nodes is not None:
            nodes, shares = self.nodes.points, self.nodes.weights
        elif self.form.dim == 1 and self.split is not None:
            kernels = [columns[0] for _, columns in self.split[0]]
            nodes, shares = split_rule(self.split[1][0], X[..., 0], kernels)
            nodes = nodes[..., None]
        else:
            return self._from_products(system, X, weights, shift)

        def totals(block: Tensor, share: Tensor) -> Tensor:
            cross, diagonal = self.form.gram(X, block), self.form.diagonal(block)
            own = (weights * (shift - 2 * cross)).sum(-2)
            errors = diagonal + own - system.whiten(cross - shift).square().sum(-2)
            return (share * torch.stack([errors, diagonal.abs() + own.abs()])).sum(-1)

        value, size = sum_over_nodes(totals, nodes, shares, shift.numel() * X.shape[-1])
        return value, 4 * _EPSILON * size.detach()

    def _from_products(
        self, system: Kriging, X: Tensor, weights: Tensor, shift: Tensor
    ) -> tuple[Tensor, Tensor]:
        assert self.split is not None
        integrals = ProductIntegrals(*self.split)
        diagonal, products = integrals.diagonal(X), integrals.between(X, X)
        potential = Embedding(self.form, self.measure).potential(X)[..., None]
        factor = system.whiten(X.new_ones(X.shape[-2]).diag())
        terms = factor.mT @ factor * products
        rest = shift - 2 * potential
        own = (weights * rest - system.whiten(shift) * system.whiten(rest)).sum((-2, -1))
        value = diagonal + own - terms.sum((-2, -1))
        size = diagonal.abs() + own.abs() + torch.linalg.matrix_norm(terms)
        return value, 4 * _EPSILON * size.detach()


def imspe(
    X: TensorLike,
    kernel: Kernel,
    measure: MeasureLike,
    *,
    trend: str | None = "constant",
    noise: TensorLike = 0.0,
) -> Tensor:
    """Return the integrated mean squared prediction error: the mean posterior variance of f.

    With ``A`` the Gram matrix plus noise and an unknown constant mean, it is the integral of::

        K(x, x) - k(x)' A^-1 k(x) + (1 - k(x)' A^-1 1)^2 / (1' A^-1 1)

    For sums of products of 1-D kernels under independent uniform, normal or discrete columns, the
    integrals split into 1-D ones that are exact to rounding. Otherwise the variance is averaged
    over 16,384 nodes, with a ``NumericsWarning``. So it is, too, when the Gram matrix is so
    ill-conditioned that the exact formula would keep fewer than three digits.

    Args:
        X: ``batch x n x d`` points, with n at most 4096. The time grows as ``n^3 d``.
        kernel: Any bounded GPyTorch kernel. Its batch shape broadcasts with that of ``X``.
        measure: A probability measure, ``2 x d`` bounds or a torch distribution.
        trend: ``"constant"`` for an unknown mean, or None for a known one (no last term).
        noise: The variance of the observations' noise: one number, or ``batch x n``.

    Returns:
        A ``batch`` tensor, differentiable in the points, the noise and the hyperparameters.

    Example:
        >>> from botorch_spacefill import DistanceKernel, imspe
        >>> round(imspe([[0.0], [1.0]], DistanceKernel(), [[0.0], [1.0]]).item(), 6)
        0.333333
    """
    check_option("trend", trend, ("constant", None))
    measure = as_measure(measure)
    measure._check_probability("imspe")
    check_same_rows(X=X, noise=noise)
    X = measure._read(X, batched=True, least=int(trend is not None))
    check_size("The number of points", X.shape[-2], MAX_IMSPE_POINTS, "Score a subset.")
    noise, form = as_noise(noise, X), expand(kernel, measure.dim)
    form.require_bounded("imspe")
    check_problem(X, noise, form.batch_shape)
    value, rounding = PredictionError(form, measure, trend is not None).settle(X.double(), noise)
    size = rounding[..., None] / _EPSILON
    return semidefinite(value[..., None, None], size)[..., 0, 0].to(X.dtype)
