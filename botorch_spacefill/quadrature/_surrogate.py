"""Averages of a surrogate over some or all of its inputs, from those of its members."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..embedding._embedding import DEFAULT_SAMPLES, Embedding
from ..embedding._formulas.atoms import take
from ..embedding._formulas.form import Form, Term
from ..measures import Measure
from ..models import Surrogate
from ..models._average import Functionals
from ..models._coordinates import Coordinates
from ..models._fitting.members import Member
from ._model.image import warn_of_nodes
from ._model.push import ColumnMap, Warn, push
from ._model.reader import require_normal
from ._model.transforms import Change, Source

COARSE_LEVEL, FINE_LEVEL = 5, 7  # Of the rules for a density: some 400 and 1,600 nodes.


def encoded(
    coordinates: Coordinates, measure: Measure, size: int, warn: Warn, dims: list[int] | None = None
) -> Measure:
    """Return a measure of the inputs `dims` in a surrogate's coordinates, and in their order."""
    if dims is None:
        coordinates.check_dimension(measure)
    changes = (Change.BENT if log else Change.AFFINE for log in coordinates.logs.tolist())
    sources = [Source(frozenset([j]), change) for j, change in enumerate(changes)]
    whole = ColumnMap(coordinates, sources, torch.ones_like(coordinates.bounds[:1]))
    part = whole if dims is None else whole.part(dims, sorted(dims))
    return push(measure._simplify(), part, size, warn)


class _Factored(NamedTuple):
    """A member's kernel, as one of the kept columns times one of those averaged over."""

    kept: Form
    averaged: Embedding
    potentials: Tensor  # Of the latter, at the member's points.


class Averaging:
    """A copy of a surrogate, paired with a measure of its inputs `dims`; by default all of them.

    A smooth member's prior variance may be 1e12 times its posterior's, so its potentials and its
    energy must agree to the last digit. Under a density they therefore share one fixed rule.

    Args:
        level: That of the rule, if it is to serve the rough members too. Otherwise those get
            adaptive quadrature, which resolves their kinks but is far slower.

    Attributes:
        image: The measure in the surrogate's coordinates.
        rule: The same, with a fixed rule in place of each density.
        approximate: Whether nodes stand for the measure.
        is_sampled: Whether any of those are a sample, and not a Gauss rule.
    """

    def __init__(
        self,
        model: Surrogate,
        measure: Measure,
        num_samples: int | None,
        dims: list[int] | None = None,
        level: int | None = None,
    ) -> None:
        require_normal(model)
        self.model = copy(model)
        self.measure = measure
        self.num_samples = num_samples
        self.dims = dims
        self.approximate = False
        self.coordinates, self.size = model._fitted.coordinates, num_samples or DEFAULT_SAMPLES
        self.image = encoded(self.coordinates, measure, self.size, self._warn, dims)._simplify()
        self.rule, self._is_adaptive = self.image._with_fixed_rules(level or FINE_LEVEL), not level
        self.columns = sorted(range(measure.dim) if dims is None else dims)
        self.kept = [j for j in range(self.coordinates.dim) if j not in self.columns]
        self._factors: dict[Member, _Factored] = {}
        self._warns_of_sample = num_samples is None
        self.is_sampled = bool(self.image._samples_within())

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (
            self.model,
            self.measure,
            self.num_samples,
            self.dims,
        )  # The rest follows, and is not stored.

    def _warn(self, message: str) -> None:
        self.approximate = True
        warn_of_nodes(message)

    @torch.inference_mode(False)
    def factors(self, member: Member) -> _Factored:
        if member not in self._factors:
            (term,), name = member.form.terms, member.form.name
            kept, averaged = (
                Form([Term(term.atoms_on(own))], len(own), torch.Size(), name)
                for own in (self.kept, self.columns)
            )
            measure = self.image if self._is_adaptive and member.family.is_rough else self.rule
            embedding = Embedding(averaged, measure, self.num_samples, warn=self._warns_of_sample)
            if embedding.method == "sampled":
                self.approximate, self.is_sampled, self._warns_of_sample = True, True, False
            potentials = embedding.potential(take(member.Z, self.columns))
            self._factors[member] = _Factored(kept, embedding, potentials)
        return self._factors[member]

    def at(self, Z: Tensor) -> "Averages":
        """Return the averages at `... x q x d` encoded points, of which the kept columns count."""
        return Averages(self, Z[..., self.kept])

    def whole(self) -> "Averages":
        """Return the one average over all the inputs."""
        return self.at(self.coordinates.bounds[:1])

    def moments(self, averages: "Averages", joint: bool) -> Sequence[tuple[Tensor, Tensor]]:
        """Return each output's means and covariances, or variances, in raw units."""
        return [average.raw_moments(averages, joint) for average in self.model._averages]

    def means(self, Z: Tensor) -> Tensor:
        """Return the `... x m x q` means alone, at a cost that is linear in the measure's nodes."""
        pairs = self.moments(_WithoutEnergy(self, Z[..., self.kept]), joint=False)
        return torch.stack([mean for mean, _ in pairs], -2)


class Averages(Functionals):
    """The averages over some columns, at `... x q` settings of the others."""

    def __init__(self, averaging: Averaging, Z: Tensor) -> None:
        super().__init__()
        self._averaging, self._Z, self.mass = averaging, Z, averaging.image._mass()
        listed = averaging.image._as_discrete()
        self.whiteness = 0.0 if listed is None else listed.weights.double().square().sum()

    def with_points(self, member: Member, Z: Tensor) -> Tensor:
        kept, averaged, potentials = self._averaging.factors(member)
        if Z is not member.Z:
            potentials = averaged.potential(Z[..., self._averaging.columns])
        return kept.gram(self._Z, Z[..., self._averaging.kept]) * potentials.unsqueeze(-2)

    def among(self, member: Member) -> Tensor:
        kept, averaged, _ = self._averaging.factors(member)
        return kept.gram(self._Z, self._Z) * averaged.energy()

    def diagonal(self, member: Member) -> Tensor:
        kept, averaged, _ = self._averaging.factors(member)
        return kept.diagonal(self._Z) * averaged.energy()


class _WithoutEnergy(Averages):
    """Averages of which only the means are right, since no mean depends on the prior variance."""

    def diagonal(self, member: Member) -> Tensor:
        return self._Z.new_zeros(self._Z.shape[:-1])
