"""Check our reading of a model against the model's own posterior."""

from contextlib import suppress

import torch
from botorch.exceptions import InputDataError
from botorch.models import MixedSingleTaskGP, SingleTaskGP
from gpytorch import likelihoods, settings
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from torch import Tensor

from ..._utils.threads import quietly
from ...embedding._formulas.form import Form
from ...embedding._formulas.opaque import Opaque
from ...measures import Measure
from .latent import LatentPosterior, check_observations
from .process import Process, refusal

_PROBES = 4  # From the measure, and as many from the data.
_TOLERANCE = 1e-4  # In prior standard deviations. GPyTorch's distances err by up to 1e-7.
_PLAIN_MODELS = (SingleTaskGP, MixedSingleTaskGP)
_PLAIN_NOISE = (
    (likelihoods.GaussianLikelihood, HomoskedasticNoise),
    (likelihoods.FixedNoiseGaussianLikelihood, FixedGaussianNoise),
)


def is_plain(process: Process, form: Form) -> bool:
    """Return whether we know every class in the model, which saves a second factorisation."""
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


def checked_latent(process: Process, form: Form, measure: Measure | None) -> LatentPosterior:
    """Return the process's posterior, if it is the model's own. `measure` is on the raw inputs."""
    check_observations(process.X)
    latent = process.latent(form)
    if not is_plain(process, form):
        check_posterior(process, form, measure, latent)
    return latent


@torch.no_grad()
def check_posterior(
    process: Process, form: Form, measure: Measure | None, latent: LatentPosterior | None = None
) -> None:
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
    latent, prior = latent or process.latent(form, warn=False), form.diagonal(Z)
    rise, drop = latent.update(form.gram(X, Z))
    mean, variance = process.mean(Z) + rise, prior + drop

    own_mean, own_variance = _own_posterior(process, Z)
    # Both sides lose digits to the condition number, and GPyTorch may then add jitter.
    size = latent.factor.square().sum(-1).amax(-1, keepdim=True).clamp_min(1e-300)
    least = latent.factor.diagonal(dim1=-2, dim2=-1).square().amin(-1, keepdim=True)
    tolerance = _TOLERANCE + 1e-12 * n * size / least
    scale, distance = size.maximum(prior.abs()), latent.location.norm(dim=-2)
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
