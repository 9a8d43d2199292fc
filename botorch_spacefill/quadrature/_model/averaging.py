"""A model's averages over some or all of its inputs, as functionals."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...embedding._embedding import DEFAULT_SAMPLES
from ...embedding._formulas.atoms import NoIntegrator
from ...embedding._partial import PartialEmbedding
from ...measures import Measure
from ...models._gp import DataKernel, Functionals, for_sets
from .image import join, mean_rules, split
from .process import refusal
from .reading import ModelReading

# For an average that is wanted at many points, each of which costs a value at every node.
FEW_NODES = 64


class Averaging(NamedTuple):
    """The integrals of a model's kernels, and of its prior mean, under a measure.

    Attributes:
        shape: The batch shape of the measure's images, as in `Image`.
        columns: The kernel's columns that are averaged over.
        parts: The integrals of each member's kernel, for each image.
        mean_rule: The nodes and weights that average the prior mean, if that is wanted.
        mass, whiteness: As in `Functionals`.
        approximate: Whether nodes stand for the measure.
        is_sampled: Whether any of those are a sample, and not a Gauss rule.
    """

    shape: torch.Size
    columns: list[int]
    parts: dict[DataKernel, list[PartialEmbedding]]
    mean_rule: tuple[Tensor, Tensor] | None
    mass: Tensor | float = 1.0
    whiteness: Tensor | float = 0.0
    approximate: bool = False
    is_sampled: bool = False

    @classmethod
    def of(
        cls,
        reading: ModelReading,
        measure: Measure,
        num_samples: int | None = None,
        dims: list[int] | None = None,
        *,
        with_mean: bool = True,
        quick: bool = False,
    ) -> Self:
        """Average over the inputs `dims`, by default all. It may raise `Unreadable`."""
        image = reading.image(measure, num_samples, dims, quick)
        gps = (output.gp for output in reading.outputs)
        members = (member for gp in gps for member in (*gp.members, *gp.bumps))
        parts: dict[DataKernel, list[PartialEmbedding]] = {member: [] for member in members}
        warn, is_sampled = True, any(each._samples_within() for each in image.measures)
        for member, own in parts.items():
            elements = zip(image.elements(member), split(image.shape, member.Z), strict=True)
            for (form, pushed), X in elements:
                try:
                    own.append(PartialEmbedding(form, pushed, image.columns, X, num_samples, warn))
                except NoIntegrator:
                    reason = f"its {form.name} does not split between these inputs and the others"
                    raise refusal(reading.model, reason) from None
                if own[-1].is_sampled:
                    warn, is_sampled = False, True
        mean_rule = None
        if with_mean and reading.prior_mean is not None and image.columns:
            size = num_samples or (DEFAULT_SAMPLES if dims is None else FEW_NODES)
            nodes, weights, is_exact = mean_rules(
                reading.prior_mean, image.measures, image.shape, image.columns, size
            )
            mean_rule, is_sampled = (nodes, weights), is_sampled or not is_exact
        facts = measure._mass(), image.whiteness, image.approximate or is_sampled, is_sampled
        return cls(image.shape, image.columns, parts, mean_rule, *facts)

    def at(self, Z: Tensor) -> "Averages":
        """Return the averages at `... x q x d` points of the kernel, in the columns that remain."""
        return Averages(self, Z[..., [j for j in range(Z.shape[-1]) if j not in self.columns]])

    def whole(self) -> "Averages":
        """Return the one average over all the inputs."""
        return Averages(self, next(iter(self.parts)).Z.new_empty(1, 0))


class Averages(Functionals):
    """The averages over some columns, at `... x q` settings Z of the others."""

    def __init__(self, averaging: Averaging, Z: Tensor) -> None:
        super().__init__()
        self.Z, self.mass, self.whiteness = Z, averaging.mass, averaging.whiteness
        self._averaging, self._shape, self._parts = averaging, averaging.shape, averaging.parts

    def with_points(self, member: DataKernel, Z: Tensor) -> Tensor:
        shape, parts = self._shape, self._parts[member]
        if Z is not member.Z:
            triples = zip(parts, split(shape, Z), split(shape, self.Z), strict=True)
            return join(shape, [part.with_points(X, own) for part, X, own in triples], 2).mT

        def with_data(rows: Tensor) -> Tensor:
            pairs = zip(parts, split(shape, rows), strict=True)
            return join(shape, [part.with_data(own) for part, own in pairs], 2)

        return for_sets(with_data, self.Z, shape, Z.shape[:-2], member.form.batch_shape)

    def among(self, member: DataKernel) -> Tensor:
        pairs = zip(self._parts[member], split(self._shape, self.Z), strict=True)
        return join(self._shape, [part.among(own) for part, own in pairs], 2)

    def of(self, function: torch.nn.Module) -> Tensor:
        if self._averaging.mean_rule is None:  # The kernel sees none of the averaged inputs.
            return function(self.Z)
        nodes, weights = (part.to(self.Z) for part in self._averaging.mean_rule)
        points = interleave(self.Z.unsqueeze(-2), self._averaging.columns, nodes.unsqueeze(-3))
        values = function(points.flatten(-3, -2)).unflatten(-1, points.shape[-3:-1])
        return (values * weights.unsqueeze(-2)).sum(-1)


def interleave(X: Tensor, dims: list[int], values: Tensor) -> Tensor:
    """Return points whose columns `dims` are `values`, and whose others are those of X."""
    batch = torch.broadcast_shapes(X.shape[:-1], values.shape[:-1])
    others = [column for column in range(X.shape[-1] + len(dims)) if column not in dims]
    order = sorted(range(len(others) + len(dims)), key=[*others, *dims].__getitem__)
    return torch.cat([X.expand(*batch, -1), values.to(X).expand(*batch, -1)], -1)[..., order]
