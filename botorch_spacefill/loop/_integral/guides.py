"""The GPs that say where the next points should go."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ...embedding._embedding import Embedding
from ...models._average import Average
from ...models._fitting.families import UNKNOWN_NOISE, Anova
from .integrals import Integrals

GUIDES = 3  # The GPs that are consulted; one for each output, if there are more outputs.
# The weight of a rough GP that is not fitted; the fitted ones weigh 1. It draws points to the
# measure's own quantiles, which suits a box but would empty the tails.
INSURANCE, TAPERED_INSURANCE = 0.3, 0.05
_TYPICAL_POINTS = 64  # Enough to tell that GP's variance, and so its noise.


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
        leaders = average.leaders()[: max(GUIDES // len(informed), 1)]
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
