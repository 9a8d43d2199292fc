"""Some outputs of a model, at many points."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ...measures import Measure
from .._beliefs.base import Belief, Moments

_BLOCK = 2**13
_BULK = 256


class Field:
    """Values are raw, and `m x n` for the m outputs at these places among all those of the beliefs.

    Attributes:
        seen: The `m x 2` ranges of the runs' values, which are infinite if they are unknown.
        freedom: As in a belief.
    """

    def __init__(self, beliefs: Sequence[Belief], places: Sequence[int], measure: Measure) -> None:
        owners = [(b, k) for b in beliefs for k in range(b.pooled_shape.numel())]
        self._owners, self.measure = [owners[place] for place in places], measure
        self._beliefs = list(dict.fromkeys(belief for belief, _ in self._owners))
        self._bulk = measure._frugal_sample(_BULK, 0).detach()
        self.seen = self._bulk.new_tensor([belief.seen for belief, _ in self._owners])
        self.freedom = min(belief.freedom for belief in self._beliefs)

    def _gathered(self, of_belief: Callable[[Belief], Tensor]) -> Tensor:
        """Choose the outputs from each belief's `... x pooled_shape x n` values."""
        found = {b: of_belief(b).flatten(-1 - len(b.pooled_shape), -2) for b in self._beliefs}
        rows = [found[belief][..., k, :] for belief, k in self._owners]
        least = min(len(row) for row in rows) if rows[0].ndim > 1 else None  # Of the draws.
        return torch.stack([row[:least] for row in rows], -2)

    def mean(self, X: Tensor) -> Tensor:
        return self._gathered(
            lambda b: torch.cat([b.pooled(b.mean(x)) for x in X.split(_BLOCK)], -1)
        )

    @cached_property
    def units(self) -> Tensor:
        """The `m x 1` standard deviations of the outputs, by which their margins are compared."""
        spread = self.mean(self._bulk).std(1, keepdim=True)
        return spread.where(spread > 0, 1.0)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the model predicts the runs that are left out to a thousandth of their spread."""
        known = (belief.q_squared() for belief in self._beliefs)
        return all(each is not None and bool((each > 1 - 1e-6).all()) for each in known)

    @cached_property
    def _moments(self) -> dict[Belief, Callable[[Tensor], Moments]]:
        return {
            belief: belief.moments_with(self._bulk[:1])
            for belief in self._beliefs
            if belief.is_normal
        }

    def shifted(self, X: Tensor, scores: Tensor) -> Tensor:
        """Return the `s x m x n` values at `s x m x n` normal scores of their posteriors."""

        def of_belief(belief: Belief) -> Tensor:
            own = scores[:, [owner is belief for owner, _ in self._owners].index(True)]
            if not belief.is_normal:
                return belief.pooled(belief.mean(X)).expand(len(own), *belief.pooled_shape, -1)
            blocks = []
            for x, z in zip(X.split(belief.block), own.split(belief.block, -1), strict=True):
                mean, among, _, outcome = self._moments[belief](x[:, None])
                z = z.reshape(len(z), *[1] * len(belief.shape), -1, 1)
                values = outcome(mean + z * among[..., 0].clamp_min(0).sqrt())[..., 0]
                # The members of an ensemble take turns.
                blocks.append(belief.members_as_draws(values)[_turns(belief, len(z), X.device)])
            return torch.cat(blocks, -1)

        return self._gathered(of_belief)

    def draws(self, X: Tensor, anchors: Tensor) -> Tensor:
        """Return `s x m x n` joint draws. The anchors carry their correlations."""
        found = (
            belief.draws(X[:, None], anchors, seed)[1][..., 0]
            for seed, belief in enumerate(self._beliefs)
        )
        return self._gathered(dict(zip(self._beliefs, found, strict=True)).__getitem__)


def _turns(belief: Belief, count: int, device: torch.device) -> Tensor:
    members, draws = (
        belief.shape[-2] if belief.is_ensemble else 1,
        torch.arange(count, device=device),
    )
    return draws % members * count + draws
