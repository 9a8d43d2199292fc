"""The integrals of a loop's kernels: quick ones for variances, and finer ones for the mean."""

from functools import cached_property
from typing import NamedTuple, NoReturn
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from ..._utils.numerics.distances import nearest
from ...embedding._embedding import Embedding
from ...embedding._formulas.atoms import NoIntegrator
from ...embedding._formulas.form import Form
from ...measures import DiscreteMeasure, Measure
from ...measures._replicates import replicate_nodes
from ...models._fitting.members import Member
from ...quadrature._model.surrogate import COARSE_LEVEL, FINE_LEVEL, encoded
from .._domain import POOL_SIZE, Domain

COARSE_SIZE = 2**10
BLOCKS = 8


class Embedded(NamedTuple):
    embedding: Embedding
    potential: Tensor  # At the member's points.


class Integrals:
    """Whatever it finds for a member serves all the outputs that share it."""

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self._embedded: WeakKeyDictionary[Member, Embedded] = WeakKeyDictionary()
        self._refined: WeakKeyDictionary[Member, Tensor] = WeakKeyDictionary()

    @cached_property
    def _encoded(self) -> Measure | None:
        """The measure in the model's coordinates, if it is exact and quick to integrate."""
        try:
            measure = encoded(self.domain.coordinates, self.domain.measure, COARSE_SIZE, _refuse)
        except NoIntegrator:
            return None
        # The energy of a list of points is quadratic in its length.
        lists = filter(None, (part._as_discrete() for part in measure._measures_within()))
        return None if any(len(part.points) > 2 * COARSE_SIZE for part in lists) else measure

    @cached_property
    def sample(self) -> Tensor:
        return self.domain.encode(self.domain.sample)

    @cached_property
    def _coarse(self) -> Measure:
        if self._encoded is None:
            return DiscreteMeasure(self.sample[-COARSE_SIZE:])
        return self._encoded._simplify()._with_fixed_rules(COARSE_LEVEL)

    def embed(self, form: Form) -> Embedding:
        """Embed the measure, or if need be a small rule or sample; `refined` makes up for those."""
        return Embedding(form, self._coarse, COARSE_SIZE)

    def of(self, member: Member) -> Embedded:
        if member not in self._embedded:
            embedding = self.embed(member.form)
            self._embedded[member] = Embedded(embedding, embedding.potential(member.Z))
        return self._embedded[member]

    def refined(self, member: Member) -> Tensor:
        """Return `8 x n` better estimates of the potentials, which differ by their own error.

        A mean costs far less than a variance, so it can afford a finer rule or a larger sample.
        """
        if member not in self._refined:
            self._refined[member] = self._refine(member).expand(BLOCKS, -1)
        return self._refined[member]

    def _refine(self, member: Member) -> Tensor:
        (embedding, coarse), form, Z = self.of(member), member.form, member.Z
        is_exact = not self.domain.measure._samples_within()
        if is_exact and self._encoded is not None and embedding.method != "sampled":
            if not any(part._needs_quadrature() for part in self._encoded._measures_within()):
                return coarse
            rules = self._encoded._simplify()._with_fixed_rules(FINE_LEVEL)
            fine = Embedding(form, rules, COARSE_SIZE).potential(Z)
            # Their mean is the fine rule's, and its standard error is the whole change.
            signs = fine.new_tensor([1, -1]).repeat(BLOCKS // 2)[:, None]
            return fine + (BLOCKS - 1) ** 0.5 * signs * (fine - coarse)
        return torch.stack([form.apply(Z, nodes, weights) for nodes, weights in self._replicates])

    @cached_property
    def _replicates(self) -> list[tuple[Tensor, Tensor]]:
        """Independent samples, since the runs of one Markov chain's sample are correlated."""
        every = replicate_nodes(self.domain.measure, POOL_SIZE)
        return [(self.domain.encode(n.points), n.weights / n.weights.sum()) for n in every]

    def shares(self, Z: Tensor) -> Tensor:
        """Estimate the probability of lying nearest to each of the encoded points."""
        _, cells = nearest(self.sample[: 4 * COARSE_SIZE], Z)
        counts = cells.bincount(minlength=len(Z)).double() + 0.5  # No cell is truly empty.
        return counts / counts.sum()


def _refuse(approximation: str) -> NoReturn:
    raise NoIntegrator(approximation)
