"""The reading of a GP of BoTorch's or GPyTorch's, checked against the model's own posterior."""

from contextlib import suppress

import torch
from botorch.exceptions import InputDataError
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from gpytorch import likelihoods, settings
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from torch import Tensor

from ..._utils.threads import quietly
from ...embedding._expand import expand
from ...embedding._formulas.form import Form
from ...embedding._formulas.opaque import Opaque
from ...measures import Measure
from ...models._gp import Values
from .image import Image, ModelImage, check_dimension
from .posteriors import KernelAtPoints, UnknownMeanGP, WhitenedGP
from .process import Process, refusal
from .reading import ModelReading, Output
from .transforms import Source
from .variants import VariationalProcess

_PROBES = 4  # From the measure, and as many from the data.
_TOLERANCE = 1e-4  # In prior standard deviations. GPyTorch's distances err by up to 1e-7.
_PLAIN_MODELS = (SingleTaskGP, MixedSingleTaskGP)
_PLAIN_NOISE = (
    (likelihoods.GaussianLikelihood, HomoskedasticNoise),
    (likelihoods.FixedNoiseGaussianLikelihood, FixedGaussianNoise),
)


class HostReading(ModelReading):
    """A process with its posterior. It raises `Unreadable` if that is not the model's own.

    Args:
        measure: One of all the raw inputs, if that is known. The check then probes it too.
        unknown_mean: Whether to add a constant with a flat prior.
    """

    def __init__(self, process: Process, measure: Measure | None, unknown_mean: bool) -> None:
        self.process, self.model, self.prior_mean = process, process.model, process.mean
        self.dim, self.dtype, self.batch_shape = process.dim, process.dtype, process.batch_shape
        self.width, self.is_ensemble = process.num_outputs, process.is_ensemble
        shift, scale = process.outcome_scaling()
        if unknown_mean and isinstance(process, VariationalProcess):
            raise refusal(process.model, "unknown_mean=True needs the data of an exact GP")
        if measure is not None:
            check_dimension(process, measure)
        self.form = expand(process.kernel, process.X.shape[-1])
        self.form.require_bounded("Integrating a model")
        kernel = KernelAtPoints(self.form, process.X)
        own = None if unknown_mean else process.posterior(kernel)
        if not is_plain(process, self.form):
            _check_posterior(process, own or process.posterior(kernel, warn=False), measure)
        gp = own or UnknownMeanGP(kernel, *process.residuals(kernel))
        self.outputs = [Output(gp, shift, scale)]

    def transform(self, X: Tensor) -> Tensor:
        return self.process.transform(X)

    def sources(self) -> list[Source] | None:
        return self.process.sources()

    def image(
        self,
        measure: Measure,
        num_samples: int | None = None,
        dims: list[int] | None = None,
        quick: bool = False,
    ) -> Image:
        return ModelImage(self.process, measure, num_samples, dims)

    def usual_noise(self, output: Output) -> Tensor:
        return self.process.noise(self.form.diagonal(self.process.X))[1]

    def noise_at(self, noise: Tensor, Z: Tensor) -> Tensor:
        return self.process.noise_at(noise, Z)

    def outcome_variance(self, output: Output) -> Tensor:
        return self.process.outcome_variance()


def is_plain(process: Process, form: Form) -> bool:
    """Return whether we know every class in the model, which saves asking for its posterior."""
    model = process.model
    noise = type(model.likelihood), type(getattr(model.likelihood, "noise_covar", None))
    atoms = (atom for term in form.terms for atom in term.atoms)
    return (
        type(model) in _PLAIN_MODELS
        and "forward" not in vars(model)
        and noise in _PLAIN_NOISE
        and type(process.mean).__module__.startswith("gpytorch.means")
        and not any(isinstance(atom, Opaque) for atom in atoms)
    )


@torch.no_grad()
def _check_posterior(process: Process, gp: WhitenedGP, measure: Measure | None) -> None:
    """Refuse a model whose own posterior is not the one that we make from its parts."""
    X, n = process.X, process.X.shape[-2]
    if not n:
        return
    parts = [_spread(X)]
    if measure is not None:
        with suppress(InputDataError):  # A product with negative weights has no sample.
            parts.append(process.transform(_spread(measure.discretize(_PROBES).points)))
    batch = torch.broadcast_shapes(parts[-1].shape[:-2], process.batch_shape)
    Z = torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)
    mean, variance = gp.moments(Values(Z), joint=False)
    mean, prior = process.mean(Z) + mean, gp.kernel.form.diagonal(Z)

    own_mean, own_variance = _own_posterior(process, Z)
    # Both sides lose digits to the condition number, and GPyTorch may then add jitter.
    size = gp.factor.square().sum(-1).amax(-1, keepdim=True).clamp_min(1e-300)
    least = gp.factor.diagonal(dim1=-2, dim2=-1).square().amin(-1, keepdim=True)
    tolerance = _TOLERANCE + 1e-12 * n * size / least
    scale, distance = size.maximum(prior.abs()), gp.location.norm(dim=-2)
    if not (
        ((mean - own_mean).abs() <= tolerance * scale.sqrt() * (1 + distance)).all()
        and ((variance - own_variance).abs() <= tolerance * scale).all()
    ):
        kernel = type(process.kernel).__name__
        raise refusal(process.model, f"its posterior is not that of its mean, {kernel} and noise")


def _spread(X: Tensor) -> Tensor:
    return X[..., :: -(-X.shape[-2] // _PROBES), :]


def _own_posterior(process: Process, Z: Tensor) -> tuple[Tensor, Tensor]:
    with (
        quietly(),  # Its lock covers GPyTorch's settings too.
        settings.fast_computations(False, False, False),
        settings.fast_pred_var(False),
        settings.prior_mode(False),
    ):
        try:
            return process.own_posterior(Z)
        except Exception as error:
            raise refusal(process.model, f"its own posterior fails ({error!r})") from error
