"""The potential and the energy of a model's kernel, under a measure on its raw inputs."""

from torch import Tensor

from ...embedding._embedding import Embedding
from ...measures import Measure
from .image import ModelImage, join, mean_rules, split
from .process import Process


class ModelEmbedding:
    """An `Embedding` of a measure given in the user's units, for points in the kernel's.

    Attributes:
        approximate: Whether nodes have stood for the measure in any result so far.
        is_sampled: Whether any of those were a sample, and not a Gauss rule.
    """

    def __init__(self, process: Process, measure: Measure, num_samples: int | None = None) -> None:
        image = ModelImage(process, measure, num_samples)
        self.process, self.measure, self.form = process, measure._simplify(), image.form
        self.gram, self.diagonal = self.form.gram, self.form.diagonal
        self._shape, self._num_samples = image.shape, image.size
        pairs = zip(image.forms, image.measures, strict=True)
        self._parts = [Embedding(form, pushed, num_samples) for form, pushed in pairs]
        sampled = any(part.method == "sampled" for part in self._parts)
        self.approximate = image.approximate or sampled
        self.is_sampled = any(part.measure._samples_within() for part in self._parts)

    def potential(self, Z: Tensor) -> Tensor:
        slices = zip(self._parts, split(self._shape, Z), strict=True)
        return join(self._shape, [part.potential(points) for part, points in slices], 1)

    def energy(self) -> Tensor:
        return join(self._shape, [part.energy() for part in self._parts], 0)

    def prior_mean(self) -> Tensor:
        """Return the `batch` integral of the mean function."""
        mean, measures = self.process.mean, [part.measure for part in self._parts]
        columns = list(range(self.form.dim))
        points, weights, exact = mean_rules(mean, measures, self._shape, columns, self._num_samples)
        self.approximate |= not exact
        self.is_sampled |= not exact
        return (mean(points.to(self.process.X)) * weights.to(self.process.X)).sum(-1)
