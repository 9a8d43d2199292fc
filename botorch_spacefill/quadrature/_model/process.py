"""The kernel, mean, data and transforms of one fitted GP, read without touching it."""

from contextlib import suppress
from typing import Any

import torch
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.transforms.input import BatchBroadcastedInputTransform
from botorch.models.transforms.outcome import Standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Module

from ..._utils.classes import behaves_as
from ..._utils.gradients import refuse_gradient
from ..._utils.inputs import as_tensor
from ..._utils.rounding import precision, snap
from .copying import snapshot
from .posteriors import KernelAtPoints, WhitenedGP
from .transforms import Source, identity, leaves, trace

_REMEDY = "Use an exact GP with independent outputs, such as SingleTaskGP or a ModelListGP of them."


class Unreadable(UnsupportedError):
    """A model whose posterior we cannot reproduce from its parts."""

    reason = ""


class Process:
    """A float64 copy of an exact GP, as its `posterior` sees it.

    Gradients flow back to the model, unless the copy is made under `torch.no_grad()`. Several
    outputs are the last batch dimension, and so are the members of an ensemble.

    Attributes:
        model: The copy, in evaluation mode.
        dim: The number of inputs before the transform.
        raw_X: The training inputs in the user's units.
        X: `batch x n x d` training inputs, after the input transform.
        Y: `batch x n` training targets, after the outcome transform.
        kernel: The prior covariance, in the same units.
        mean: The prior mean, in the same units.
        batch_shape: The batch shape to which all of these broadcast.
        dtype: That of the model.
    """

    def __init__(self, model: ExactGP) -> None:
        if model.train_inputs is None or model.train_targets is None:
            raise refusal(model, "it has no training data")
        if len(model.train_inputs) != 1:
            raise refusal(model, "it takes several input tensors")
        if getattr(model, "covar_module", True) is None:
            raise RuntimeError(
                f"This {type(model).__name__} has not been fitted, or `train()` has erased its "
                "fit. Call `fit_fully_bayesian_model_nuts` first."
            )
        self.dtype = model.train_inputs[0].dtype
        twin = self._copy(model)
        transformed = getattr(twin, "_has_transformed_inputs", False)
        self.raw_X = twin._original_train_inputs if transformed else twin.train_inputs[0]
        self.X = as_tensor(self._training_inputs(), "The model's transformed train_X")
        twin.train_inputs, twin._has_transformed_inputs = (self.X,), True
        self.dim = self._input_dimension()
        self._codes = self._categories()
        if (outliers := self._outlier_noise()) is not None:
            outliers._cached_train_inputs = self.X  # It knows the data by their exact values.
        self.Y = as_tensor(twin.train_targets, "The model's transformed train_Y")
        self.batch_shape = torch.broadcast_shapes(
            self.X.shape[:-2], self.Y.shape[:-1], self._check_prior()
        )

    def _copy(self, model: Module) -> Any:
        self.num_outputs: int = getattr(model, "_num_outputs", 1)
        self.is_ensemble: bool = getattr(model, "_is_ensemble", False)
        self.model = twin = snapshot(model)
        self.input_transform = getattr(twin, "input_transform", None)
        if not hasattr(twin, "posterior"):  # Only BoTorch's models apply one.
            self.input_transform = None
        self.kernel: Kernel = _find(self.latent_model, "covar_module", Kernel)
        self.mean: Mean = _find(self.latent_model, "mean_module", Mean)
        self._codes = []
        return twin

    @property
    def latent_model(self) -> Any:
        """The GPyTorch model whose `forward` gives the prior."""
        return self.model

    def _training_inputs(self) -> Tensor:
        X = self.model.train_inputs[0]
        if self.input_transform is None:
            return X
        if not self.model._has_transformed_inputs:
            return self.input_transform.preprocess_transform(X)
        # The model transformed them in its own dtype, and without a graph.
        again = self.input_transform.preprocess_transform(self.raw_X)
        if self.num_outputs > 1 and again.ndim < X.ndim:
            again = again.unsqueeze(-3)
        with suppress(RuntimeError):  # The shapes may differ.
            if ((again := again.expand_as(X)) - X).abs().max() <= 1e-5 * X.abs().max():
                return again
        message = (
            "The model's training inputs were transformed with other parameters than it now has, "
            "so the gradient for those is unknown. Call `model.train()` and `model.eval()`."
        )
        return refuse_gradient(X, [again], message)

    def _input_dimension(self) -> int:
        """Return the number of inputs of `posterior`. A transform may append some to them alone."""
        dim, steps = self.raw_X.shape[-1], leaves(self.input_transform)
        if all(step.transform_on_train == step.transform_on_eval for step in steps):
            return dim
        return dim + self.X.shape[-1] - self.transform(self.X.new_ones(1, dim)).shape[-1]

    def _categories(self) -> list[Tensor]:
        """Return each raw column's values, if a transform hides them from a test of equality."""
        tested = (isinstance(part, CategoricalKernel) for part in self.kernel.modules())
        if not (self.input_transform is not None and self.raw_X.numel() and any(tested)):
            return []
        return [column.unique() for column in self.raw_X.detach().flatten(0, -2).T[: self.dim]]

    @torch.no_grad()
    def _check_prior(self) -> torch.Size:
        """Check that `forward` does no more than call the mean and kernel; return its batch."""
        for part in self.kernel.modules():
            if isinstance(part, GridKernel | InducingPointKernel):
                raise refusal(self.model, f"its {type(part).__name__} makes it approximate")
        probe = self._probe()
        prior = self.latent_model.forward(probe)
        if type(prior) is not MultivariateNormal or prior.event_shape != probe.shape[-2:-1]:
            raise refusal(self.model, "its outputs are correlated")
        try:
            pairs = [
                (prior.mean, self.mean(probe)),
                (prior.lazy_covariance_matrix.to_dense(), self.kernel(probe).to_dense()),
            ]
            plain = all(torch.allclose(*pair, 1e-9, 0.0, equal_nan=True) for pair in pairs)
        except (RuntimeError, IndexError):  # They expect other inputs than the model does.
            plain = False
        if not plain:
            raise refusal(self.model, "its `forward` does more than call its mean and kernel")
        for _, value in pairs:
            as_tensor(value, "The model's prior")
        return prior.batch_shape

    def _probe(self) -> Tensor:
        rows = self.X[..., :4, :]
        return torch.cat([rows, rows / 2 + 0.25], dim=-2)

    def sources(self) -> list[Source] | None:
        """Return where each of the kernel's columns comes from, if that is known."""
        return trace(self.input_transform, identity(self.dim))

    def filler(self) -> Tensor:
        """Return a `1 x dim` point for columns that `transform` must see but that do not matter."""
        return self.X.new_zeros(1, self.dim)

    def as_given(self, Z: Tensor) -> Tensor:
        """Return the kernel's points in the form that the GPyTorch model takes."""
        return Z

    def own_posterior(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the model's own `batch x n` means and variances at the kernel's points."""
        posterior = snapshot(self.model)(self.as_given(Z))  # A prediction fills caches.
        return posterior.mean, posterior.covariance_matrix.diagonal(dim1=-2, dim2=-1)

    def posterior(self, kernel: KernelAtPoints, warn: bool = True) -> WhitenedGP:
        """Return the posterior less the prior mean, in the kernel's units."""
        return WhitenedGP.of_data(kernel, *self.residuals(kernel), warn)

    def residuals(self, kernel: KernelAtPoints) -> tuple[Tensor, Tensor]:
        """Return the `batch x n` values less their prior means, and their noise variances."""
        return self.Y - self.mean(self.X), self.noise(kernel.form.diagonal(self.X))[0]

    def transform(self, X: Tensor) -> Tensor:
        """Map `... x q x d` points in the user's units to the kernel's."""
        Z = X.to(self.X)
        if self._codes:
            given, columns = precision(X), zip(Z.unbind(-1), self._codes, strict=True)
            Z = torch.stack([snap(column, codes, given) for column, codes in columns], -1)
        if self.input_transform is not None:
            steps = leaves(self.input_transform)
            if any(isinstance(step, BatchBroadcastedInputTransform) for step in steps):
                Z = Z[None] if Z.ndim == 2 else Z  # It needs a batch dimension to broadcast.
            Z = self.input_transform(Z)
            if Z.shape[-2] != X.shape[-2]:
                names = ", ".join(type(step).__name__ for step in steps)
                raise refusal(self.model, f"its input transform ({names}) maps one point to many")
        return Z.unsqueeze(-3) if self.num_outputs > 1 else Z

    def noise(self, prior_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the noise variances of the data (`batch x n`) and of a new point (`batch x 1`)."""
        likelihood = self.model.likelihood
        if not prior_variance.shape[-1]:
            fixed = not isinstance(likelihood, GaussianLikelihood)
            return prior_variance, self.X.new_zeros(1) if fixed else likelihood.noise
        # Asking the likelihood covers every noise model, even one that scales with the prior.
        variance = prior_variance.expand(*self.batch_shape, -1)
        prior = MultivariateNormal(torch.zeros_like(variance), DiagLinearOperator(variance))
        covariance = likelihood(prior, [self.as_given(self.X)]).lazy_covariance_matrix
        if not isinstance(covariance, DiagLinearOperator):
            raise refusal(self.model, "its noise is correlated")
        noise = as_tensor(covariance.diagonal() - variance, "The model's noise")
        return noise, self._usual(noise).mean(-1, keepdim=True)

    def noise_at(self, noise: Tensor, Z: Tensor) -> Tensor:
        """Return a new point's noise, as `noise` gave it, in a shape that fits `... x q` values."""
        return noise

    def _usual(self, noise: Tensor) -> Tensor:
        """Return the noise of the data without what only outliers have."""
        if (outliers := self._outlier_noise()) is None:
            return noise
        return outliers.base_noise([self.X], shape=noise.shape).diagonal()

    def _outlier_noise(self) -> Any:
        """Return BoTorch's `SparseOutlierNoise` if the model has it. It is slow to import."""
        noise = getattr(self.model.likelihood, "noise_covar", None)
        return noise if hasattr(noise, "base_noise") and hasattr(noise, "rho") else None

    def outcome_scaling(self) -> tuple[Tensor, Tensor]:
        """Return the `batch` shift and scale that take outcomes back to the user's units."""
        shift, scale = self.X.new_zeros(()), self.X.new_ones(())
        if hasattr(self.model, "posterior"):
            for step in leaves(getattr(self.model, "outcome_transform", None)):
                if not behaves_as(step, Standardize, ["untransform_posterior"]):
                    raise refusal(
                        self.model,
                        f"its outcome transform {type(step).__name__} is not a constant affine map",
                        "Fit the model to the outcome itself, with Standardize or no outcome "
                        "transform.",
                    )
                columns = slice(None) if self.num_outputs > 1 else 0
                shift = shift + scale * step.means[..., 0, columns]
                scale = scale * step.stdvs[..., 0, columns]
        if not (shift.isfinite().all() and scale.isfinite().all()):
            raise InputDataError(
                f"The model's Standardize has overflowed {self.dtype}, so its posterior is NaN. "
                "Build the model from float64 tensors, or rescale the outcomes."
            )
        return shift, scale

    def outcome_variance(self) -> Tensor:
        """Return the `batch` variance of the data in the kernel's units; 1 if they have none."""
        is_standardised = hasattr(self.model, "outcome_transform")
        return self.Y.new_ones(()) if is_standardised else variance_or_one(self.Y)


def variance_or_one(Y: Tensor) -> Tensor:
    """Return the variance of `batch x n` values, or 1 where they are all equal."""
    if Y.shape[-1] < 2:
        return Y.new_ones(())
    return torch.where(Y.amax(-1) > Y.amin(-1), Y.var(-1), 1.0)


def _find(model: Module, name: str, kind: type) -> Any:
    if isinstance(getattr(model, name, None), kind):
        return getattr(model, name)
    found = [child for child in model.children() if isinstance(child, kind)]
    if len(found) != 1:
        raise refusal(model, f"it has no `{name}`, nor just one {kind.__name__}")
    return found[0]


def refusal(model: Module, reason: str, remedy: str = _REMEDY) -> Unreadable:
    error = Unreadable(f"{type(model).__name__} is not supported, because {reason}. {remedy}")
    error.reason = reason
    return error
