"""The posterior of the integral of a fitted model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn import Module

from .._utils.dtypes import result_dtype
from .._utils.gradients import Differentiable, refuse_gradient
from .._utils.inputs import as_count, check_option, check_size, to_array
from ..embedding._embedding import DEFAULT_SAMPLES, MAX_SAMPLES
from ..measures import DiscreteMeasure, Measure
from ..measures._convert import MeasureLike
from ..measures._replicates import replicated_average
from ._digits import digits_for, last_place
from ._model.averaging import Averaging
from ._model.image import warn_of_nodes
from ._model.reader import by_scale, is_warped, join_outputs, read_or_fall_back
from ._model.reading import ModelReading
from ._model.warped import warped_integral
from ._nodes import MAX_OWN_NODES, NodeValues, node_values, own_integral
from ._pairing import as_model, measure_for


@dataclass(frozen=True, repr=False)
class Integral(Differentiable):
    """The normal posterior of an integral, in the units of the outcomes.

    It has the model's dtype, or float64 if that would round it by more than its uncertainty.

    Attributes:
        mean: `batch x m`. For an ensemble, the last batch dimension runs over its members.
        variance: `batch x m`.
        mixture_mean: The mean over the members of an ensemble; otherwise `mean`.
        mixture_variance: The variance of their mixture, which includes their disagreement;
            otherwise `variance`.
        approximate: Whether nodes stood for the measure anywhere. The variance then includes
            their error. It is None in a stored result that does not say.
    """

    mean: Tensor
    variance: Tensor
    mixture_mean: Tensor
    mixture_variance: Tensor
    approximate: bool | None = None

    def __repr__(self) -> str:
        mean, deviation = self.mean.detach().double(), self.variance.detach().double().sqrt()
        digits = max(
            map(digits_for, mean.flatten().tolist(), deviation.flatten().tolist()), default=0
        )

        def shown(values: Tensor, digits: int) -> str:
            style = f"{{:.{digits}g}}".format
            return np.array2string(to_array(values), separator=", ", formatter={"float": style})

        fields = [f"mean={shown(self.mean, digits)}", f"variance={shown(self.variance, 3)}"]
        if self.mixture_mean.shape != self.mean.shape:
            fields.append(f"mixture_mean={shown(self.mixture_mean, digits)}")
            fields.append(f"mixture_variance={shown(self.mixture_variance, 3)}")
        return f"Integral({', '.join(fields)}, approximate={self.approximate})"


def integrate(
    model: Module,
    measure: MeasureLike,
    *,
    average: bool = True,
    unknown_mean: bool = False,
    num_samples: int | None = None,
) -> Integral:
    """Return the posterior of the *average* of a fitted model under a measure.

    With prior mean m, potentials p at the training points, energy E and ``A = K + noise``::

        mean = integral of m + p' A^-1 (y - m(X))
        variance = E - p' A^-1 p

    This is the integral of `model.posterior`, without observation noise. It is differentiable
    in the model's parameters and leaves the model as it was. Exact GPs, `MultiTaskGP`, variational
    GPs and a `Surrogate`'s members have this closed form, with affine transforms, filters and
    encodings of categories. Other input transforms, and means that are not linear, are summed over
    nodes with a warning. The limit is 10,000 observations.

    A surrogate's output that is off the plain scale, or has bounds, is averaged on samples or on a
    grid. The result has the mean and the variance of that average, which is not quite normal.

    Any other BoTorch model or outcome transform is averaged through the model's own `posterior` on
    `num_samples` nodes (at most 16,384), with a warning and without gradients.

    Wherever nodes stand for the measure, as on a constrained space, the variance includes their
    error. The mean is then averaged over 8 independent samples of `num_samples` points, or of 8
    times as many if that error matters, and their spread gives the error. A measure that is itself
    a sample, as the posterior of :func:`log_evidence` is, adds its own sampling error.

    Args:
        model: A BoTorch model or a GPyTorch `ExactGP`, or a list of them. It may be batched,
            fantasized, an ensemble or fully Bayesian. A `QuadratureResult` stands for its model.
        measure: A measure, distribution or `2 x d` bounds, in the units of the raw inputs. If it
            leaves out the task of a multi-task model, the outputs are the model's output tasks.
            It follows the model's device, and must be discrete where the model has categories.
        average: If False, return the plain integral over a box: the average times the volume.
            Columns of zero width are held fixed and do not count toward the volume.
        unknown_mean: Give the constant in the mean a flat prior in place of its fitted value, as in
            `section 2.2 of the paper, Bayesian quadrature <https://arxiv.org/abs/1808.10722>`__.
            A `Surrogate` always does.
        num_samples: How many points replace the measure where there is no exact rule; 4,096 by
            default. The variance costs their square.

    Returns:
        The `mean` and `variance`, each `batch x m`, with `mixture_mean` and `mixture_variance`
        for ensembles, and whether they are `approximate`.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import integrate
        >>> X = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
        >>> model = SingleTaskGP(X, X**2, train_Yvar=torch.full_like(X, 1e-6))
        >>> round(integrate(model, [[0.0], [1.0]]).mean.item(), 3)
        0.333
    """
    check_option("average", average, (True, False))
    check_option("unknown_mean", unknown_mean, (True, False))
    model = as_model(model)
    measure, num_samples = measure_for(model, measure), as_sample_size(num_samples)
    volume = 1.0 if average else _volume(measure)
    parts = [
        part
        for member in by_scale(model)
        for part in _integrals(member, measure, unknown_mean, num_samples)
    ]
    ensembles = [part.is_ensemble for part in parts]
    mean = volume * join_outputs([part.mean for part in parts], ensembles, 0)
    variance = volume**2 * join_outputs([part.variance for part in parts], ensembles, 0)
    mean, variance = torch.broadcast_tensors(mean, variance + last_place(mean).square())
    mixture = (mean, variance)
    if any(ensembles):
        mixture = (mean.mean(-2), variance.mean(-2) + mean.var(-2, correction=0))
    dtype = result_dtype(parts[0].dtype, mean, variance.sqrt())
    moments = (value.to(dtype).contiguous() for value in (mean, variance, *mixture))
    approximate = any(part.approximate for part in parts) or bool(measure._samples_within())
    return Integral(*moments, approximate=approximate)  # type: ignore[misc]


class _Part(NamedTuple):
    """The `batch x m` moments of one member of a model list."""

    mean: Tensor
    variance: Tensor
    dtype: torch.dtype
    is_ensemble: bool
    approximate: bool


def _integrals(
    member: Any, measure: Measure, unknown_mean: bool, num_samples: int | None
) -> list[_Part]:
    # The average of a model from `marginalize` is that of its source, under both measures.
    if hasattr(member, "_sources") and (sources := member._sources(measure)):
        return [
            part
            for model, whole in sources
            for part in _integrals(model, whole, unknown_mean, num_samples)
        ]

    if is_warped(member):
        mean, variance, approximate = warped_integral(member, measure, num_samples)
        return [_Part(mean, variance, member._anchor.dtype, False, approximate)]

    def of_posterior(reason: str) -> list[_Part]:
        every = node_values(member, measure)
        return [_from_posterior(member, each, measure, num_samples, reason) for each in every]

    def of_reading(reading: ModelReading) -> list[_Part]:
        return [_from_reading(reading, measure, num_samples)]

    return read_or_fall_back(member, measure, of_reading, of_posterior, unknown_mean=unknown_mean)


def _from_reading(reading: ModelReading, measure: Measure, num_samples: int | None) -> _Part:
    averaging = Averaging.of(reading, measure, num_samples)
    integral = averaging.whole()
    pairs = [reading.moments(output, integral, joint=False) for output in reading.outputs]
    mean, variance = (torch.cat(each, -2)[..., 0] for each in zip(*pairs, strict=True))

    def mean_under(nodes: DiscreteMeasure) -> Tensor:
        return reading.means(Averaging.of(reading, nodes).whole())[..., 0]

    if averaging.approximate or measure._samples_within():
        # A Gauss rule keeps its mean, which the larger samples only check.
        size, kept = num_samples or DEFAULT_SAMPLES, None if averaging.is_sampled else mean
        found = replicated_average(mean_under, measure, size, variance, kept)
        mean, variance = found.value, variance + found.variance
    return _Part(mean, variance, reading.dtype, reading.is_ensemble, averaging.approximate)


def _from_posterior(
    model: Module, values: NodeValues, measure: Measure, num_samples: int | None, reason: str
) -> _Part:
    size = num_samples or DEFAULT_SAMPLES
    check_size("num_samples, for a model without an exact rule,", size, MAX_OWN_NODES)
    *moments, how = own_integral(values, measure, size)
    if how is not None:
        warn_of_nodes(f"{reason} Its posterior is averaged {how}.")
    message = f"{reason} So its integral has no gradient."
    sources = (*model.parameters(), *measure.buffers())
    mean, variance = (refuse_gradient(moment, sources, message) for moment in moments)
    own = values.own
    return _Part(mean, variance, own.dtype or measure.dtype, own.is_ensemble, how is not None)


def as_sample_size(num_samples: int | None) -> int | None:
    if num_samples is None:
        return None
    return as_count(num_samples, "num_samples", least=1, most=MAX_SAMPLES)


def _volume(measure: Measure) -> Tensor:
    if not measure._is_uniform_box():
        raise UnsupportedError(
            "average=False needs a box. For another measure, take the average and multiply it "
            "by the volume or mass that you have in mind."
        )
    widths = measure._simplify()._box().diff(dim=0)
    return widths[widths > 0].prod()
