"""Read the kernel, mean, data and transforms of a fitted model without touching it."""

from collections import OrderedDict
from contextlib import suppress
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.models.kernels.categorical import CategoricalKernel
from botorch.models.model import ModelList
from botorch.models.transforms.input import BatchBroadcastedInputTransform, ChainedInputTransform
from botorch.models.transforms.outcome import ChainedOutcomeTransform, Standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel, Kernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP, IndependentModelList
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Module

from ..._utils.classes import CALL, behaves_as, owner
from ..._utils.gradients import refuse_gradient
from ..._utils.inputs import as_tensor
from ..._utils.rounding import precision, snap

# The methods that make a posterior, and the classes whose versions of them we reproduce.
_POSTERIOR_METHODS = (
    "posterior",
    "__call__",
    "transform_inputs",
    "_get_train_prior_distribution",
    "_get_test_prior_mean_and_covariances",
)
_KNOWN_CLASSES = {
    "Module",
    "ExactGP",
    "IndependentModelList",
    "Model",
    "ModelList",
    "GPyTorchModel",
    "BatchedMultiOutputGPyTorchModel",
    "ModelListGPyTorchModel",
    "AbstractFullyBayesianSingleTaskGP",
    "EnsembleMapSaasSingleTaskGP",
}


def read_model(model: Module) -> list["Process"]:
    """Return one process for each member of a model list, or else a single one."""
    if not isinstance(model, Module):
        raise TypeError(f"model must be a BoTorch or GPyTorch model, not {type(model).__name__}.")
    if not isinstance(model, ExactGP | ModelList | IndependentModelList):
        raise refusal(model, "it is not an exact Gaussian process")
    for method in _POSTERIOR_METHODS:
        source = owner(model, method)
        stock = source.__module__.partition(".")[0] in ("botorch", "gpytorch", "torch")
        if method in vars(model):
            raise refusal(model, f"its `{method}` has been replaced")
        if source is not object and not (stock and source.__name__ in _KNOWN_CLASSES):
            raise refusal(model, f"it takes its `{method}` from {source.__name__}")
    if isinstance(model, ExactGP):
        return [Process(model)]
    if not len(model.models):
        raise refusal(model, "it holds no models")
    return [process for member in model.models for process in read_model(member)]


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
        self.num_outputs: int = getattr(model, "_num_outputs", 1)
        self.is_ensemble: bool = getattr(model, "_is_ensemble", False)
        self.model = twin = snapshot(model)
        self.input_transform = getattr(twin, "input_transform", None)
        if not hasattr(twin, "posterior"):  # Only BoTorch's models apply one.
            self.input_transform = None
        self.kernel: Kernel = _find(twin, "covar_module", Kernel)
        self.mean: Mean = _find(twin, "mean_module", Mean)
        transformed = getattr(twin, "_has_transformed_inputs", False)
        self.raw_X = twin._original_train_inputs if transformed else twin.train_inputs[0]
        self.X = as_tensor(self._training_inputs(), "The model's transformed train_X")
        twin.train_inputs, twin._has_transformed_inputs = (self.X,), True
        self._codes: list[Tensor] = []
        self.dim = self._input_dimension()
        self._codes = self._categories()
        if (outliers := self._outlier_noise()) is not None:
            outliers._cached_train_inputs = self.X  # It knows the data by their exact values.
        self.Y = as_tensor(twin.train_targets, "The model's transformed train_Y")
        self.batch_shape = torch.broadcast_shapes(
            self.X.shape[:-2], self.Y.shape[:-1], self._check_prior()
        )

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
        rows = self.X[..., :4, :]
        probe = torch.cat([rows, rows / 2 + 0.25], dim=-2)
        prior = self.model.forward(probe)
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
        covariance = likelihood(prior, [self.X]).lazy_covariance_matrix
        if not isinstance(covariance, DiagLinearOperator):
            raise refusal(self.model, "its noise is correlated")
        noise = as_tensor(covariance.diagonal() - variance, "The model's noise")
        return noise, self._usual(noise).mean(-1, keepdim=True)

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
                    raise UnsupportedError(
                        f"The outcome transform {type(step).__name__} is not a constant affine "
                        "map, so the integral of the outcome is not Gaussian. Fit the model to "
                        "the outcome itself, with Standardize or no outcome transform."
                    )
                columns = slice(None) if self.num_outputs > 1 else 0
                shift = shift + scale * step.means[..., 0, columns]
                scale = scale * step.stdvs[..., 0, columns]
        return shift, scale

    def by_output(self, values: Tensor) -> Tensor:
        """Give values, one for each batch element, a last dimension for the outputs."""
        return values if self.num_outputs > 1 else values.unsqueeze(-1)


def leaves(transform: Any) -> list[Any]:
    """Return the steps of an input or outcome transform, in order."""
    methods = (*CALL, "transform", "untransform_posterior")
    chains = ChainedOutcomeTransform, ChainedInputTransform
    if any(behaves_as(transform, kind, methods) for kind in chains):
        return [leaf for step in transform.values() for leaf in leaves(step)]
    return [] if transform is None else [transform]


def snapshot(module: Module) -> Any:
    """Copy a tree of modules into float64 and evaluation mode, keeping the autograd graph.

    `deepcopy` fails on tensors that are not leaves, and `eval` and `to` act in place.
    """
    twins: dict[int, Module] = {}

    def copy(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.to(torch.float64, copy=True) if value.is_floating_point() else value
        if type(value) in (list, tuple):
            return type(value)(map(copy, value))
        if type(value) in (dict, OrderedDict):
            return type(value)((key, copy(entry)) for key, entry in value.items())
        if isinstance(value, Module) and id(value) not in twins:
            twins[id(value)] = twin = object.__new__(type(value))
            vars(twin).update(copy(vars(value)), training=False)
            if isinstance(twin, ExactGP):
                twin.prediction_strategy = None  # The caller's, with caches in its own dtype.
        return twins.get(id(value), value)

    result = copy(module)
    for part in twins.values():
        if isinstance(part, Kernel) and type(part).train is not Kernel.train:
            part.train(False)  # It prepares for predictions here, as LCEAKernel does.
    return result


def _find(model: Module, name: str, kind: type) -> Any:
    if isinstance(getattr(model, name, None), kind):
        return getattr(model, name)
    found = [child for child in model.children() if isinstance(child, kind)]
    if len(found) != 1:
        raise refusal(model, f"it has no `{name}`, nor just one {kind.__name__}")
    return found[0]


def refusal(model: Module, reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"{type(model).__name__} is not supported, because {reason}. Use an exact GP with "
        "independent outputs, such as SingleTaskGP or a ModelListGP of them."
    )
