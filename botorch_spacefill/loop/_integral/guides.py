"""The GPs that say where the next points should go, and their picks from a list of candidates."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._utils.progress import progress
from ...embedding._embedding import Embedding
from ...models._average import Average
from ...models._fitting.families import UNKNOWN_NOISE, Anova
from ...quadrature._reduction import integral_variance
from .._domain import Domain
from .integrals import Integrals

GUIDES = 3  # The GPs that are consulted; one for each output, if there are more outputs.
# The weight of a rough GP that is not fitted; the fitted ones weigh 1. It draws points to the
# measure's own quantiles, which suits a box but would empty the tails.
INSURANCE, TAPERED_INSURANCE = 0.3, 0.05
_TYPICAL_POINTS = 64  # Enough to tell that GP's variance, and so its noise.
CANDIDATES_PER_STEP = 512


class Guide(NamedTuple):
    """A GP whose log variance counts with this weight."""

    weight: float
    embedding: Embedding
    noise: Tensor


def guides(
    integrals: Integrals, averages: Sequence[Average], noisy: bool, tapered: float
) -> list[Guide]:
    """Return the likeliest GPs, and an additive rough one that keeps every input's values even.

    `tapered` is the share of the inputs that have a tail.
    """
    found = [_insurance(integrals, noisy, INSURANCE + tapered * (TAPERED_INSURANCE - INSURANCE))]
    informed = [average for average in averages if average.sample.is_informative]
    for average in informed:
        # Points should suit the runners-up too, so they weigh more here; but not a twin of the RBF.
        rivals = [(w**0.5, m) for w, m in average.leaders() if not m.family.is_redundant]
        leaders = (rivals or average.leaders())[: max(GUIDES // len(informed), 1)]
        total = len(informed) * sum(weight for weight, _ in leaders)
        for weight, member in leaders:
            noise = member.Z.new_tensor(member.noise.floor + member.noise.added)
            found.append(Guide(weight / total, integrals.of(member).embedding, noise))
    return found


def _insurance(integrals: Integrals, noisy: bool, weight: float) -> Guide:
    domain = integrals.domain
    family = Anova(domain.coordinates, UNKNOWN_NOISE if noisy else None, nu=0.5)
    parameters = family.with_weights(0.1 / family.dim)
    Z = domain.encode(domain.sample[:_TYPICAL_POINTS])
    form = family.form(parameters)
    floor, added, _ = family.noise(parameters, form.gram(Z, Z))
    return Guide(weight, integrals.embed(form), Z.new_tensor(floor + added))


def pick(
    guides: list[Guide], domain: Domain, candidates: Tensor, taken: Tensor, q: int, repeat: bool
) -> Tensor:
    """Return q of the candidates, each the best given those taken and the earlier ones."""
    chosen = candidates[:0]
    for _ in progress(range(q), "Choosing points"):
        Z = domain.encode(torch.cat([taken, chosen]))
        # A window that moves through the pool keeps each step quick.
        candidates = candidates.roll(-len(Z) * CANDIDATES_PER_STEP, 0)
        window = domain.encode(candidates[:CANDIDATES_PER_STEP])
        row = int(sum(_log_share_left(guide, Z, window) for guide in guides).argmin())  # type: ignore[union-attr]
        chosen = torch.cat([chosen, candidates[row : row + 1]])
        if not repeat:
            candidates = torch.cat([candidates[:row], candidates[row + 1 :]])
    return chosen


def _log_share_left(guide: Guide, Z: Tensor, window: Tensor) -> Tensor:
    posterior = integral_variance(guide.embedding, Z, guide.noise.expand(len(Z)))
    gain = posterior.reduction(window[:, None], guide.noise[None])
    return guide.weight * (1 - gain / posterior.variance.clamp_min(1e-300)).clamp_min(1e-6).log()
