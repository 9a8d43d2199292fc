"""The posterior of the integral of a fitted model."""

from dataclasses import dataclass

import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from torch import Tensor
from torch.nn import Module

from .._utils.gradients import Differentiable
from .._utils.inputs import as_count, check_option, check_size
from ..embedding._embedding import MAX_SAMPLES
from ..measures import Measure
from ..measures._convert import MeasureLike, as_measure
from ._model.check import check_posterior, is_plain
from ._model.measure import ModelEmbedding
from ._model.posterior import MAX_OBSERVATIONS, IntegralPosterior
from ._model.process import Process, read_model


@dataclass(frozen=True)
class Integral(Differentiable):
    """The normal posterior of an integral, in the units of the outcomes.

    Attributes:
        mean: `batch x m`. For an ensemble, the last batch dimension runs over its members.
        variance: `batch x m`.
        mixture_mean: The mean over the members of an ensemble; otherwise `mean`.
        mixture_variance: The variance of their mixture, which includes their disagreement;
            otherwise `variance`.
    """

    mean: Tensor
    variance: Tensor
    mixture_mean: Tensor
    mixture_variance: Tensor


def integrate(
    model: Module,
    measure: MeasureLike,
    *,
    average: bool = True,
    unknown_mean: bool = False,
    num_samples: int | None = None,
) -> Integral:
    """Return the posterior of the *average* of a fitted GP under a measure.

    With prior mean m, potentials p at the training points, energy E and ``A = K + noise``::

        mean = integral of m + p' A^-1 (y - m(X))
        variance = E - p' A^-1 p

    This is the integral of `model.posterior`, without observation noise. It is differentiable
    in the model's parameters and leaves the model as it was. Affine transforms are exact. Other
    input transforms, and means that are not linear, are summed over nodes with a warning. Other
    outcome transforms are refused. The limit is 10,000 observations.

    Args:
        model: An exact GP with independent outputs, or a list of them; it may be batched,
            fantasized, an ensemble or fully Bayesian. Any other model is refused.
        measure: A measure, distribution or `2 x d` bounds, in the units of the raw inputs.
        average: If False, return the plain integral over a box: the average times the volume.
            Columns of zero width are held fixed and do not count toward the volume.
        unknown_mean: Give the constant in the mean a flat prior in place of its fitted value, as in
            `section 2.2 of the paper, Bayesian quadrature <https://arxiv.org/abs/1808.10722>`__.
        num_samples: How many points replace the measure where there is no exact rule.

    Returns:
        The `mean` and `variance`, each `batch x m`, with `mixture_mean` and `mixture_variance`
        for ensembles.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import integrate
        >>> X = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
        >>> model = SingleTaskGP(X, X**2, train_Yvar=torch.full_like(X, 1e-6))
        >>> round(integrate(model, [[0.0], [1.0]]).mean.item(), 3)
        0.333
    """
    check_option("average", average, (True, False))
    measure = as_measure(measure)
    volume = 1.0 if average else _volume(measure)
    processes = read_model(model)
    ensemble = any(process.is_ensemble for process in processes)
    outputs: list[Tensor] = []
    for process in processes:
        shift, scale = process.outcome_scaling()
        posterior, _ = condition(process, measure, unknown_mean, num_samples)
        residual = process.Y - process.mean(process.X)
        mean = posterior.embedding.prior_mean() + (posterior.weights * residual).sum(-1)
        mean = volume * (shift * measure._mass() + scale * mean)
        variance = (volume * scale) ** 2 * posterior.variance
        pair = process.by_output(torch.stack(torch.broadcast_tensors(mean, variance)))
        if ensemble and not process.is_ensemble:
            pair = pair.unsqueeze(-2)
        outputs += pair.unbind(-1)

    try:
        means, variances = (torch.broadcast_tensors(*part) for part in zip(*outputs, strict=True))
    except RuntimeError:
        raise BotorchTensorDimensionError(
            "The batch shapes of the models in the list do not broadcast. Integrate each alone."
        ) from None
    mean, variance = torch.stack(means, -1), torch.stack(variances, -1)
    mixture = (mean, variance)
    if ensemble:
        mixture = (mean.mean(-2), variance.mean(-2) + mean.var(-2, correction=0))
    return Integral(*(value.to(processes[0].dtype) for value in (mean, variance, *mixture)))


def condition(
    process: Process, measure: Measure, unknown_mean: bool, num_samples: int | None
) -> tuple[IntegralPosterior, Tensor]:
    """Return the posterior given the training points, and the `batch x 1` noise of a new one."""
    check_option("unknown_mean", unknown_mean, (True, False))
    check_size("The number of observations", process.X.shape[-2], MAX_OBSERVATIONS)
    if num_samples is not None:
        num_samples = as_count(num_samples, "num_samples", least=1, most=MAX_SAMPLES)
    embedding = ModelEmbedding(process, measure, num_samples)
    noise, new_noise = process.noise(embedding.diagonal(process.X))
    if not is_plain(process, embedding.form):
        check_posterior(process, embedding.form, measure, noise)
    return IntegralPosterior(embedding, process.X, noise, unknown_mean), new_noise


def _volume(measure: Measure) -> Tensor:
    if not measure._is_uniform_box():
        raise UnsupportedError(
            "average=False needs a box. For another measure, take the average and multiply it "
            "by the volume or mass that you have in mind."
        )
    widths = measure._simplify()._box().diff(dim=0)
    return widths[widths > 0].prod()
