"""A fitted model in the one form that integrals, analyses and acquisition functions use."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.means import Mean
from torch import Tensor

from ..._utils.inputs import as_tensor
from ...measures import Measure
from ...models._gp import Functionals, GaussianProcess
from .image import Image
from .transforms import Source


class Output(NamedTuple):
    """One GP of a model, whose values are ``shift + scale * (prior mean + gp)`` in raw units."""

    gp: GaussianProcess
    shift: Tensor  # batch
    scale: Tensor  # batch


class ModelReading:
    """A checked copy of a model: independent GPs that see the inputs through one transform.

    Attributes:
        model: The copy.
        outputs: The GPs. Each stands for `width` outputs, which are then its last batch dimension.
        batch_shape: That of each GP. The members of an ensemble are its last dimension.
        dim: The number of raw inputs.
        dtype: That in which the model answers.
        prior_mean: A function of the kernel's points that is added to each GP, if there is one.
    """

    model: Any
    outputs: Sequence[Output]
    batch_shape: torch.Size
    dim: int
    dtype: torch.dtype
    width = 1
    is_ensemble = False
    prior_mean: Mean | None = None

    def transform(self, X: Tensor) -> Tensor:
        """Map `... x q x dim` raw points to the kernel's."""
        raise NotImplementedError

    def sources(self) -> list[Source] | None:
        """Return where each of the kernel's columns comes from, if that is known."""
        raise NotImplementedError

    def image(
        self,
        measure: Measure,
        num_samples: int | None = None,
        dims: list[int] | None = None,
        quick: bool = False,
    ) -> Image:
        """Map a measure of the raw inputs `dims`, by default all, to the kernel's columns.

        With `quick`, a fixed rule may stand for each density even under a rough kernel.
        """
        raise NotImplementedError

    def usual_noise(self, output: Output) -> Tensor:
        """Return the variance of a new observation's noise, as `noise_at` takes it."""
        raise NotImplementedError

    def noise_at(self, noise: Tensor, Z: Tensor) -> Tensor:
        """Return that noise in a shape that fits the values at `... x q` points of the kernel."""
        return noise

    def outcome_variance(self, output: Output) -> Tensor:
        """Return the `batch` variance of an output's data in the GP's units; 1 if it has none."""
        raise NotImplementedError

    def transform_sets(self, X: Tensor) -> Tensor:
        """As `transform`, for a batch of sets that has no dimension for an ensemble's members."""
        Z = self.transform(X.unsqueeze(-3) if self.is_ensemble else X)
        return as_tensor(Z, "X, after the model's input transform,")

    def by_output(self, values: Tensor, trailing: int) -> Tensor:
        """Lay out one GP's values as `batch x width`, with `trailing` dimensions after those."""
        if self.batch_shape:
            batch = torch.broadcast_shapes(values.shape[: values.ndim - trailing], self.batch_shape)
            values = values.expand((*batch, *[-1] * trailing))
        return values if self.width > 1 else values.unsqueeze(-trailing - 1)

    def raw_mean(self, output: Output, functionals: Functionals, mean: Tensor) -> Tensor:
        """Return the `... x width x q` means in raw units, given the GP's own."""
        if self.prior_mean is not None:
            mean = mean + functionals.of(self.prior_mean)
        raw = output.shift[..., None] * functionals.mass + output.scale[..., None] * mean
        return self.by_output(raw, 1)

    def raw_variance(self, output: Output, values: Tensor, trailing: int) -> Tensor:
        """The same for variances or covariances."""
        return self.by_output(output.scale[(..., *[None] * trailing)] ** 2 * values, trailing)

    def means(self, functionals: Functionals) -> Tensor:
        """Return the raw `... x m x q` means of all the outputs."""
        pairs = ((output, output.gp.project(functionals)) for output in self.outputs)
        return torch.cat(
            [self.raw_mean(output, functionals, own.mean) for output, own in pairs], -2
        )

    def moments(
        self, output: Output, functionals: Functionals, joint: bool
    ) -> tuple[Tensor, Tensor]:
        """Return one GP's raw `... x width x q` means, and its covariances or just variances."""
        gp, own = output.gp, output.gp.project(functionals)
        spread = gp.among(own) if joint else gp.variances(own)
        return self.raw_mean(output, functionals, own.mean), self.raw_variance(
            output, spread, 1 + joint
        )
