"""The integrated posterior variance of a process, and what new observations take from it.

With c the posterior covariance, observing the points Z removes::

    trace(C^-1 M),    C = c(Z, Z) + noise,    M = integral of c(Z, x) c(x, Z) dmu(x)
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._utils.inputs import check_size
from ..embedding._formulas.form import Form
from ..embedding._integrators.grids import replace_by_nodes, splittable
from ..embedding._integrators.products import ProductIntegrals, are_crowded, sum_over_nodes
from ..measures import DiscreteMeasure, Measure
from ..quadrature._model.check import check_posterior, is_plain
from ..quadrature._model.image import ModelImage, join, split
from ..quadrature._model.latent import (
    LatentPosterior,
    PointSets,
    append,
    check_observations,
    observed_factor,
)
from ..quadrature._model.process import Process

MAX_NODE_ENTRIES = 2**28

MACHINE_EPSILON = torch.finfo(torch.float64).eps
# The least variance of a new observation, as a share of the prior's. M is rounded to a share
# epsilon of its own prior size, so that dividing by less would invent gains beside the data.
LEAST_VARIANCE = MACHINE_EPSILON**0.5
_FINE_ROUNDING = 1e-8  # Of the share. Past this an exact grid takes over, if there is a small one.
MOST_ROUNDING = 1e-3  # Past this even a sample is more accurate.
_LARGEST_GRID = 2**14
_BLOCK_POINTS = 512  # A kernel with a kink needs nodes for each new point.


class _Prediction:
    """What the two ways share: the process given `batch x n x d` points with `batch x n` noise."""

    variance: Tensor

    def __init__(self, form: Form, X: Tensor, noise: Tensor) -> None:
        check_observations(X)
        self.form, self.X, self.noise = form, X, noise
        self.latent = LatentPosterior.of_data(form.gram(X, X), noise, torch.zeros_like(noise))

    def _factor(self, Z: Tensor, white: Tensor, noise: Tensor, least: float) -> Tensor:
        """Return the Cholesky factor of C, from the `... x q x n` whitened covariances with X."""
        prior = self.form.gram(Z, Z)
        floor = least * prior.detach().diagonal(dim1=-2, dim2=-1).abs().amax(-1, True)
        return observed_factor(prior - white @ white.mT, noise, floor)


class PredictionOnNodes(_Prediction):
    """The integrals are sums over `batch x m x d` nodes with `batch x m` weights."""

    def __init__(
        self, form: Form, X: Tensor, noise: Tensor, nodes: Tensor, weights: Tensor
    ) -> None:
        super().__init__(form, X, noise)
        size = self.latent.factor.shape[:-1].numel() * nodes.shape[-2]
        remedy = "Lower num_samples, or use a measure with fewer points."
        check_size("The observations times the nodes", size, MAX_NODE_ENTRIES, remedy)
        self.nodes, self.weights = nodes, weights
        white = self.latent.whiten(form.gram(X, nodes)).mT
        self.variance = (weights * (form.diagonal(nodes) - white.square().sum(-1))).sum(-1)
        self._rows = torch.cat([nodes.expand(*white.shape[:-1], -1), white], -1)

    def extend(self, Z: Tensor, noise: Tensor) -> "PredictionOnNodes":
        points = append(self.X, self.noise, Z, noise)
        return PredictionOnNodes(self.form, *points, self.nodes, self.weights)

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        sets, d = PointSets(Z, self.variance.shape), Z.shape[-1]
        if not sets.points.numel():
            return Z.new_zeros(sets.shape)
        white = self.latent.whiten(self.form.gram(self.X, sets.points))
        factor = self._factor(
            Z, sets.by_set(white), noise, (self.X.shape[-2] + 4) * MACHINE_EPSILON
        )

        def removed(rows: Tensor, weights: Tensor) -> Tensor:
            covariance = self.form.gram(rows[..., :d], sets.points) - rows[..., d:] @ white
            gains = torch.linalg.solve_triangular(factor, sets.by_set(covariance), upper=False)
            return (gains.square().sum(-2) * weights).sum(-1)

        return sum_over_nodes(removed, self._rows, self.weights, sets.points.shape[:-1].numel())


class PredictionByProducts(_Prediction):
    """The integrals follow from ``W(a, b) = integral of K(a, x) K(x, b)``.

    With the kriging weights ``A = (K + noise)^-1 K(X, Z)``::

        M = W(Z, Z) - A' W(X, Z) - W(Z, X) A + A' W(X, X) A

    Args:
        parts: The integrals for each element of a batched input transform of this `shape`.
    """

    def __init__(
        self,
        form: Form,
        X: Tensor,
        noise: Tensor,
        parts: Sequence[ProductIntegrals],
        shape: torch.Size,
    ) -> None:
        super().__init__(form, X, noise)
        self.parts, self.shape = parts, shape
        self._products = self._between(X, X)
        slices = zip(parts, split(shape, X), strict=True)
        prior = join(shape, [part.diagonal(points) for part, points in slices], 0)
        self._terms = torch.cholesky_inverse(self.latent.factor) * self._products
        self.variance = prior - self._terms.sum((-2, -1))
        self._prior = prior

    def rounding(self, noise: Tensor) -> float:
        """Estimate the rounding error of a share, for new observations of `batch x k` noise."""
        least = noise.amin(-1).maximum(LEAST_VARIANCE * self._prior)
        error = 4 * torch.linalg.matrix_norm(self._terms) + 16 * self._prior**2 / least
        return (MACHINE_EPSILON * error / self.variance.clamp_min(1e-300)).max().item()

    def _between(self, A: Tensor, B: Tensor) -> Tensor:
        left = split(self.shape, A)
        slices = zip(self.parts, left, left if B is A else split(self.shape, B), strict=True)
        return join(self.shape, [part.between(a, b) for part, a, b in slices], 2)

    def extend(self, Z: Tensor, noise: Tensor) -> "PredictionByProducts":
        points = append(self.X, self.noise, Z, noise)
        return PredictionByProducts(self.form, *points, self.parts, self.shape)

    def reduction(self, Z: Tensor, noise: Tensor) -> Tensor:
        sets = PointSets(Z, self.variance.shape)
        if not sets.points.numel():
            return Z.new_zeros(sets.shape)
        white = self.latent.whiten(self.form.gram(self.X, sets.points))
        weights = self.latent.weights(white)
        blocks = sets.points.split(_BLOCK_POINTS, -2)
        cross = torch.cat([self._between(self.X, block) for block in blocks], -1)
        half = sets.by_set(weights) @ sets.by_set(self._products @ weights / 2 - cross).mT
        factor = self._factor(Z, sets.by_set(white), noise, LEAST_VARIANCE)
        removed = torch.cholesky_solve(self._between(Z, Z) + half + half.mT, factor)
        return removed.diagonal(dim1=-2, dim2=-1).sum(-1)


def condition_prediction(
    process: Process, measure: Measure, num_samples: int | None, new_noise: Tensor | None
) -> tuple[PredictionByProducts | PredictionOnNodes, Tensor]:
    """Return the most accurate way for this process, and the noise of a new observation."""
    X = process.X
    check_observations(X)
    image = ModelImage(process, measure, num_samples)
    form, measures = image.form, [pushed._simplify() for pushed in image.measures]
    noise, usual = process.noise(form.diagonal(X))
    new_noise = usual if new_noise is None else new_noise
    if not is_plain(process, form):
        check_posterior(process, form, measure)

    def on_nodes(rules: Sequence[DiscreteMeasure]) -> tuple[PredictionOnNodes, Tensor]:
        size = max(len(rule.points) for rule in rules)  # The others repeat a node, of no weight.
        rows = [torch.arange(size, device=X.device).clamp_max(len(r.points) - 1) for r in rules]
        nodes = [rule.points.to(X)[own] for rule, own in zip(rules, rows, strict=True)]
        weights = [pad(rule.weights.to(X), (0, size - len(rule.points))) for rule in rules]
        joined = join(image.shape, nodes, 2), join(image.shape, weights, 1)
        return PredictionOnNodes(form, X, noise, *joined), new_noise

    what = f"The IMSPE of {form.name} has no exact rule here"
    pairs = [] if are_crowded(form, X) else zip(image.forms, measures, strict=True)
    splits = [each for own, m in pairs if not m._as_discrete() and (each := splittable(own, m))]
    if len(splits) == len(measures):
        parts = [ProductIntegrals(*each) for each in splits]
        posterior = PredictionByProducts(form, X, noise, parts, image.shape)
        if (rounding := posterior.rounding(new_noise)) > _FINE_ROUNDING:
            grids = [grid for part in parts if (grid := part.grid(_LARGEST_GRID))]
            if len(grids) == len(parts):
                return on_nodes(grids)
        if rounding <= MOST_ROUNDING:
            return posterior, new_noise
        what = "The exact IMSPE cancels in float64 for so certain a model"
    warning = what if num_samples is None else None
    return on_nodes([replace_by_nodes(pushed, image.size, warning) for pushed in measures])
