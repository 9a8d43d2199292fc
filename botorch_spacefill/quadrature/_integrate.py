"""The posterior of the integral of a fitted model."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from botorch.exceptions import UnsupportedError
from torch import Tensor
from torch.nn import Module

from .._utils.gradients import Differentiable, refuse_gradient
from .._utils.inputs import as_count, check_option, check_size
from ..embedding._embedding import DEFAULT_SAMPLES, MAX_SAMPLES
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ._model.check import check_posterior, checked_latent, is_plain
from ._model.image import warn_of_nodes
from ._model.latent import check_observations
from ._model.measure import ModelEmbedding
from ._model.posterior import IntegralPosterior
from ._model.process import Process, Unreadable, refusal
from ._model.reader import can_fall_back, join_outputs, members, read_parts
from ._model.variants import VariationalProcess
from ._nodes import MAX_OWN_NODES, NodeValues, node_values, own_integral
from ._pairing import as_model, measure_for
from ._surrogate import Averaging


@dataclass(frozen=True)
class Integral(Differentiable):
    """The normal posterior of an integral, in the units of the outcomes.

    Attributes:
        mean: `batch x m`. For an ensemble, the last batch dimension runs over its members.
        variance: `batch x m`.
        mixture_mean: The mean over the members of an ensemble; otherwise `mean`.
        mixture_variance: The variance of their mixture, which includes their disagreement;
            otherwise `variance`.
        approximate: Whether nodes stood for the measure anywhere. The variance leaves that error
            out. It is None in a stored result that does not say.
    """

    mean: Tensor
    variance: Tensor
    mixture_mean: Tensor
    mixture_variance: Tensor
    approximate: bool | None = None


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

    Any other BoTorch model or outcome transform is averaged through the model's own `posterior` on
    `num_samples` nodes (at most 16,384), with a warning and without gradients.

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
        num_samples: How many points replace the measure where there is no exact rule.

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
        for member in members(model)
        for part in _integrals(member, measure, unknown_mean, num_samples)
    ]
    ensembles = [part.is_ensemble for part in parts]
    mean = volume * join_outputs([part.mean for part in parts], ensembles, 0)
    variance = volume**2 * join_outputs([part.variance for part in parts], ensembles, 0)
    mean, variance = torch.broadcast_tensors(mean, variance)
    mixture = (mean, variance)
    if any(ensembles):
        mixture = (mean.mean(-2), variance.mean(-2) + mean.var(-2, correction=0))
    moments = (value.to(parts[0].dtype).contiguous() for value in (mean, variance, *mixture))
    return Integral(*moments, approximate=any(part.approximate for part in parts))  # type: ignore[misc]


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

    def of_posterior(model: Any, error: Unreadable) -> list[_Part]:
        reason = can_fall_back(model, error)
        if unknown_mean:
            raise error
        every = node_values(model, measure)
        return [_from_posterior(model, each, measure, num_samples, reason) for each in every]

    return read_parts(
        member,
        measure.dim,
        lambda surrogate: [_from_surrogate(surrogate, measure, num_samples)],
        lambda process: process_integral(process, measure, unknown_mean, num_samples),
        of_posterior,
    )


def process_integral(
    process: Process, measure: Measure, unknown_mean: bool, num_samples: int | None
) -> _Part:
    shift, scale = process.outcome_scaling()
    if isinstance(process, VariationalProcess):
        if unknown_mean:
            raise refusal(process.model, "unknown_mean=True needs the data of an exact GP")
        embedding = ModelEmbedding(process, measure, num_samples)
        latent = checked_latent(process, embedding.form, measure)
        rise, drop = (
            part[..., 0] for part in latent.update(embedding.potential(process.X)[..., None])
        )
        variance = (embedding.energy() + drop).clamp_min(0)
    else:
        posterior, _ = condition(process, measure, unknown_mean, num_samples)
        embedding, variance = posterior.embedding, posterior.variance
        rise = (posterior.weights * (process.Y - process.mean(process.X))).sum(-1)
    mean = shift * measure._mass() + scale * (embedding.prior_mean() + rise)
    mean, variance = map(process.by_output, torch.broadcast_tensors(mean, scale**2 * variance))
    return _Part(mean, variance, process.dtype, process.is_ensemble, embedding.approximate)


def _from_surrogate(model: Surrogate, measure: Measure, num_samples: int | None) -> _Part:
    averaging = Averaging(model, measure, num_samples)
    pairs = averaging.moments(averaging.whole(), joint=False)
    mean, variance = (torch.cat(each, -1) for each in zip(*pairs, strict=True))
    return _Part(mean, variance, model._anchor.dtype, False, averaging.approximate)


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


def condition(
    process: Process, measure: Measure, unknown_mean: bool, num_samples: int | None
) -> tuple[IntegralPosterior, Tensor]:
    """Return the posterior given the training points, and the noise of a new one."""
    check_observations(process.X)
    embedding = ModelEmbedding(process, measure, num_samples)
    noise, new_noise = process.noise(embedding.diagonal(process.X))
    if not is_plain(process, embedding.form):
        check_posterior(process, embedding.form, measure)
    return IntegralPosterior(embedding, process.X, noise, unknown_mean), new_noise


def _volume(measure: Measure) -> Tensor:
    if not measure._is_uniform_box():
        raise UnsupportedError(
            "average=False needs a box. For another measure, take the average and multiply it "
            "by the volume or mass that you have in mind."
        )
    widths = measure._simplify()._box().diff(dim=0)
    return widths[widths > 0].prod()
