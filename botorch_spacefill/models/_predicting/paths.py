"""Whole functions drawn from a surrogate's posterior."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from ..._storage.models import present_paths
from ..._tables.reading import read_points
from ..._utils.inputs import check_size
from ...embedding._formulas.anova import stationary
from ...embedding._formulas.form import Form, Term
from ...kernels._features import RandomFeatures
from .._average import Average
from .._coordinates import Coordinates
from .._gp import Combination
from .._scales import SCALES, OutcomeScale

MAX_PATH_ENTRIES = 2**28
_FEATURES, _LEAST_FEATURES = 1024, 32  # Complex ones, shared among the members by their weights.
_ADDED_WEIGHT = 0.5  # A member that only adds variance gets the features of this weight.
_ROUGH_LENGTHSCALE = 0.01  # Of the nugget's part of a path, which must still have a gradient.
_BLOCK_ENTRIES = 2**21


class Paths:
    """Draws of one output, in the sample's units, by Matheron's rule.

    With g_k a draw from member k's prior, e_k one of its noise, and standard normal z::

        f = sum_k (sqrt(w_k) g_k + member k's mean given the values c_k y - sqrt(w_k) (g_k + e_k))
        c_k = w_k + sqrt(w_k) z_k - w_k sum_l sqrt(w_l) z_l

    The terms in z add each member's distance from the mean. The priors are random features, so the
    covariance is the posterior's on average over calls, and to some ten percent in each. A member
    that uses a source draws its own path of that source, and its own factor.
    """

    borrowed: Sequence[tuple[Tensor, "Paths"]] = ()

    def __init__(self, average: Average, shape: torch.Size) -> None:
        self.average, y, parts = average, average.sample.y, average.parts
        # Each member's kernel, and last a rough one in place of the white part.
        forms = [*(part.member.form for part in parts), _rough(average.sample.Z)]
        weights = [part.weight or _ADDED_WEIGHT * bool(part.share) for part in parts]
        counts = [max(round(_FEATURES * w), _LEAST_FEATURES) for w in (*weights, 0)]
        self.cost = 2 * sum(counts) + len(parts) * len(y)
        check_size(
            "The size of the paths",
            shape.numel() * self.cost,
            MAX_PATH_ENTRIES,
            "Draw fewer at a time.",
        )

        def normal(size: int) -> Tensor:
            return torch.randn(*shape, 1, size, dtype=y.dtype, device=y.device)

        self.features = list(map(RandomFeatures, forms, counts))
        shares = zip((*average.shares, average.white), counts, strict=True)
        self.weights = [math.sqrt(share) * normal(2 * count) for share, count in shares]
        z = average.weights.sqrt() * normal(len(parts))
        mixes = (z + average.mix * (1 - z.sum(-1, True))).split(1, -1)
        transfer, roots = average.transfer, y.new_tensor(average.shares).sqrt()
        slopes, v, u = transfer.loadings.unbind(1)
        sizes = roots[:, None] * u.sqrt()
        # The paths of a source include its mean, so that is taken off again.
        factors = roots[:, None] * v.sqrt() * normal(u.numel()).unflatten(-1, u.shape) - sizes
        self.borrowed, of_sources = [], y.new_zeros(len(parts), 1)
        for s, source in enumerate(transfer.sources):
            self.borrowed.append(
                (sizes[:, s], paths := Paths(source.gp, torch.Size([*shape, len(parts)])))
            )
            of_sources = of_sources + factors[..., 0, :, s, None] * source.mean
            of_sources = of_sources + sizes[:, s, None] * paths(source.Z)
            self.cost += paths.cost
        constants, rows = [], []
        for k, (part, c) in enumerate(zip(parts, mixes, strict=True)):
            noise = (average.shares[k] * part.member.noise.each) ** 0.5 * normal(len(y))
            prior = self.weights[k] @ self.features[k](part.member.Z).mT
            prior, system = prior + of_sources[..., k, None, :], part.member.system
            constant, white = system.split(c * part.solution.y - prior - noise)
            if part.offset:
                offset = math.sqrt(part.offset) * normal(1)
                constant = constant + offset[..., 0] / system.length
                white = white - offset * system.direction
            constants.append(constant)
            rows.append(system.solve_back(white))
        heights = average.heights * normal(len(average.bumps))
        rest = Combination(
            torch.stack(constants).sum(0), average.sample.Z, torch.stack(rows, -2), heights
        )
        self.rest = transfer.expanded(rest, torch.cat(mixes, -1) @ slopes + factors.sum(-2))
        if (update := average.update) is not None:
            noise = update.noise.sqrt().unsqueeze(-2) * normal(update.Z.shape[-2])
            self.rest = average.updated(
                self.rest, (update.y - self(update.Z)).unsqueeze(-2) - noise
            )

    def __call__(self, Z: Tensor) -> Tensor:
        """Return the values at `... x q x d` points, whose batch broadcasts with the draws'."""
        total = self.average.evaluate(self.rest, Z)
        for weights, features in zip(self.weights, self.features, strict=True):
            total = total + weights @ features(Z).mT
        for sizes, paths in self.borrowed:
            total = total + sizes[None] @ paths(Z.unsqueeze(-3))
        return total.squeeze(-2)


def _rough(Z: Tensor) -> Form:
    d = Z.shape[-1]
    atom = stationary(tuple(range(d)), math.inf, Z.new_full((d, 1, 1), _ROUGH_LENGTHSCALE))
    return Form([Term((atom,))], d, torch.Size())


class SurrogatePaths(SamplePath):
    """Maps `batch x q x d` raw points to `shape x [m x] q` values, as BoTorch's own paths do.

    Args:
        least_dtype: The narrowest dtype that suits the values.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        averages: Sequence[Average],
        shape: torch.Size,
        scales: Sequence[OutcomeScale],
        least_dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.scales, self.least_dtype = scales, least_dtype
        with torch.inference_mode(False), torch.no_grad():
            self.coordinates, self.outputs = coordinates, [Paths(each, shape) for each in averages]

    def forward(self, x: Tensor) -> Tensor:
        x = read_points(x, "x", self.coordinates.description, batched=True)
        Z, m, values = self.coordinates.encode(x), len(self.outputs), []
        for j, paths in enumerate(self.outputs):
            own = Z.expand(*Z.shape[:-3], m, -1, -1)[..., j, :, :] if m > 1 else Z
            size = max(_BLOCK_ENTRIES // max(paths.cost * own.shape[:-2].numel(), 1), 1)
            scaled = torch.cat([paths(block) for block in own.split(size, -2)], -1)
            sample = paths.average.sample
            values.append(self.scales[j].inverse(sample.shift + sample.unit * scaled))
        joined = torch.stack(values, -2) if m > 1 else values[0]
        return joined.to(torch.promote_types(x.dtype, self.least_dtype))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(present_paths(state, SCALES))

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """A surrogate is no ensemble, so this has no effect."""
