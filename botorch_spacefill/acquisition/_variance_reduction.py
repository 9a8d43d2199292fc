"""Acquisition functions that value points by the share of a posterior variance that they remove."""

import warnings
from collections.abc import Callable
from copy import copy
from typing import Any, TypeAlias

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import BotorchWarning
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from .._storage.designs import with_description
from .._tables.description import Description
from .._tables.outcomes import by_output
from .._tables.reading import read_points
from .._utils.inputs import TensorLike, as_points, as_tensor, check_option, check_size
from ..measures import Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ..quadrature._integrate import as_sample_size, condition
from ..quadrature._model.copying import snapshot
from ..quadrature._model.posterior import IntegralPosterior
from ..quadrature._model.process import Process
from ..quadrature._model.reader import members, read_model
from ..quadrature._pairing import measure_for
from ._ax import default_measure, saved_by_ax
from ._outputs import outcome_variance
from ._pending import PendingAcquisition
from ._prediction import PredictionByProducts, PredictionOnNodes, condition_prediction
from ._surrogate import SurrogateIntegral, SurrogateOutput, SurrogatePrediction

MAX_JOINT_POINTS = 1000

# Each has a `variance`, the `reduction` of it by new points, and a way to `extend` the data.
_Posterior: TypeAlias = (
    IntegralPosterior
    | PredictionByProducts
    | PredictionOnNodes
    | SurrogateIntegral
    | SurrogatePrediction
)
_Process: TypeAlias = Process | SurrogateOutput
# From a process and the noise that the user gave, if any, to its posterior and a new point's noise.
_Conditioner: TypeAlias = Callable[[_Process, Tensor | None], tuple[_Posterior, Tensor]]


class _VarianceReduction(PendingAcquisition):
    @torch.no_grad()
    def __init__(
        self,
        model: Model,
        measure: Measure,
        num_samples: int | None,
        conditioner: _Conditioner,
        X_pending: TensorLike | None,
        output_weights: TensorLike | None,
        noise: TensorLike | None,
    ) -> None:
        super().__init__(model)
        self._description = measure._description
        self._terms: list[_Term] = []
        processes: list[_Process] = []
        for member in members(model):
            if isinstance(member, Surrogate):
                processes += SurrogateOutput.each(member, snapshot(measure), num_samples)
            else:
                processes += read_model(member, measure.dim)
        sizes = [process.num_outputs for process in processes]
        if isinstance(model, Surrogate):
            output_weights = by_output(output_weights, model._output_names, "output_weights")
            noise = by_output(noise, model._output_names, "noise")
        weights = _per_output(
            1.0 if output_weights is None else output_weights, "output_weights", sizes
        )
        noises = _per_output(0.0 if noise is None else noise, "noise", sizes)
        if not torch.cat(weights).any() or (torch.cat(noises) < 0).any():
            raise InputDataError("output_weights must not all be zero, nor noise negative.")
        largest = torch.cat(weights).abs().max()
        for process, weight, given in zip(processes, weights, noises, strict=True):
            if weight.any():
                _, scale = process.outcome_scaling()
                given = (given.to(scale).squeeze(0) / scale**2).unsqueeze(-1)
                posterior, new_noise = conditioner(process, None if noise is None else given)
                if output_weights is None:
                    weight = 1 / outcome_variance(process)
                else:
                    weight = ((weight / largest).to(scale).squeeze(0) * scale) ** 2
                self._terms.append(_Term(process, posterior, new_noise, weight))
        self.set_X_pending(X_pending)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_description(state, Description.unnamed))

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Replace the `p x d` pending points."""
        if X_pending is not None:
            X_pending = read_points(X_pending, "X_pending", self._description)
            if X_pending.requires_grad:  # BoTorch's own setter warns of this too.
                message = "X_pending needs a gradient, but gets none. Detach it."
                warnings.warn(message, BotorchWarning, stacklevel=2)
            X_pending = X_pending.detach().clone()
        with torch.no_grad():
            self._terms = [term.given(X_pending) for term in self._terms]
        self._note_pending(X_pending)

    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` points to `batch` shares."""
        X = as_points(X, dim=len(self._description), batched=True)
        check_size("q", X.shape[-2], MAX_JOINT_POINTS)
        removed = sum(term.removed(X) for term in self._terms)
        variance = torch.as_tensor(sum(term.variance for term in self._terms), device=X.device)
        return (removed / torch.where(variance > 0, variance, 1.0)).clamp(0, 1).to(X.dtype)


@saved_by_ax
class qIntegralVarianceReduction(_VarianceReduction):
    """The share of the variance of a model's integral that observing q points would remove.

    With c the posterior covariances between the integral I and the values at the points, and C
    those among the values::

        value = c' (C + noise)^-1 c / Var(I)

    It lies in [0, 1] whatever the scale of the outcomes. Pending points count as part of the
    batch. Variances are added over outputs and averaged over the members of an ensemble before
    the ratio is taken. The model is read once, at construction, as `integrate` reads it. The
    limits are q = 1,000 and 10,000 observed and pending points.

    Args:
        model: A `Surrogate`, an exact GP that `integrate` has a closed form for, or a list.
        measure: A measure, distribution or `2 x d` bounds, in the units of the raw inputs.
        X_pending: `p x d` points that have been chosen but not yet observed.
        output_weights: m weights w, for the integral of ``sum_j w_j f_j`` with each output in
            its raw units. By default each is 1 over the standard deviation of that output's
            data, so the value does not depend on any output's units.
        noise: The noise variance of a new observation in raw units, one or m values. By default
            it is the mean over the training points, as in `posterior(observation_noise=True)`.
        unknown_mean: As in `integrate`.
        num_samples: As in `integrate`.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import qIntegralVarianceReduction
        >>> X = torch.tensor([[0.0], [0.1], [0.2]], dtype=torch.float64)
        >>> acquisition = qIntegralVarianceReduction(SingleTaskGP(X, X.sin()), [[0.0], [1.0]])
        >>> near, far = acquisition(torch.tensor([[[0.15]], [[0.7]]], dtype=torch.float64))
        >>> bool(near < 0.1 < 0.7 < far)
        True
    """

    def __init__(
        self,
        model: Model,
        measure: MeasureLike,
        *,
        X_pending: TensorLike | None = None,
        output_weights: TensorLike | None = None,
        noise: TensorLike | None = None,
        unknown_mean: bool = False,
        num_samples: int | None = None,
    ) -> None:
        check_option("unknown_mean", unknown_mean, (True, False))
        measure, size = measure_for(model, measure), as_sample_size(num_samples)

        def conditioner(process: _Process, given: Tensor | None) -> tuple[_Posterior, Tensor]:
            if isinstance(process, SurrogateOutput):
                return SurrogateIntegral(process), process.usual_noise() if given is None else given
            posterior, usual = condition(process, measure, unknown_mean, size)
            return posterior, usual if given is None else given

        super().__init__(model, measure, size, conditioner, X_pending, output_weights, noise)


@saved_by_ax
class qPredictionVarianceReduction(_VarianceReduction):
    """The share of a model's mean posterior variance (IMSPE) that observing q points would remove.

    With c the posterior covariance and Z the points::

        value = integral of c(x, Z) (c(Z, Z) + noise)^-1 c(Z, x)  /  integral of c(x, x)

    It ranks points as BoTorch's `qNegIntegratedPosteriorVariance` does with endless nodes, and
    needs no fantasy models. It lies in [0, 1], and pending points count as part of the batch.
    Outputs, ensembles and limits are as in `qIntegralVarianceReduction`.

    The integrals are exact where those of `imspe` are: for sums of products of 1-D kernels, under
    independent uniform, normal or discrete inputs. Otherwise they are sums over nodes, with a
    ``NumericsWarning``. So they are, too, if the model is so certain that the exact formula would
    keep fewer than three digits. With a surrogate of Matern kernels, the exact formula takes
    ``12 q^2`` values for each of its GPs and columns, and refuses more than 2^28 in all.

    Args:
        model: A `Surrogate`, an exact GP that `integrate` has a closed form for, or a list.
        measure: Where to predict: a probability measure, distribution or `2 x d` bounds, in the
            units of the raw inputs.
        X_pending: `p x d` points that have been chosen but not yet observed.
        output_weights: m weights w, for the variance of ``sum_j w_j f_j`` in raw units. By default
            each is 1 over the standard deviation of that output's data.
        noise: The noise variance of a new observation in raw units, one or m values. By default
            it is the mean over the training points.
        num_samples: The number of nodes, where they are needed. By default it is 4096. The nodes
            times the observations may be 2^28.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import qPredictionVarianceReduction
        >>> X = torch.tensor([[0.0], [0.1], [0.2]], dtype=torch.float64)
        >>> acquisition = qPredictionVarianceReduction(SingleTaskGP(X, X.sin()), [[0.0], [1.0]])
        >>> near, far = acquisition(torch.tensor([[[0.15]], [[0.7]]], dtype=torch.float64))
        >>> bool(near < 0.1 < 0.5 < far)
        True
    """

    def __init__(
        self,
        model: Model,
        measure: MeasureLike,
        *,
        X_pending: TensorLike | None = None,
        output_weights: TensorLike | None = None,
        noise: TensorLike | None = None,
        num_samples: int | None = None,
    ) -> None:
        measure, size = measure_for(model, measure), as_sample_size(num_samples)
        measure._check_probability("qPredictionVarianceReduction")

        def conditioner(process: _Process, given: Tensor | None) -> tuple[_Posterior, Tensor]:
            if isinstance(process, SurrogateOutput):
                return SurrogatePrediction(
                    process
                ), process.usual_noise() if given is None else given
            return condition_prediction(process, measure, size, given)

        super().__init__(model, measure, size, conditioner, X_pending, output_weights, noise)


class _Term:
    """One process's part of the variance, weighted and summed over its outputs."""

    def __init__(
        self, process: _Process, posterior: _Posterior, noise: Tensor, weight: Tensor
    ) -> None:
        self.process, self.posterior, self.noise, self.weight = process, posterior, noise, weight
        self.variance, self.pending = self._total(posterior.variance), posterior

    def given(self, X_pending: Tensor | None) -> "_Term":
        """Return a new term, since a shallow copy of the acquisition function shares this one."""
        term = copy(self)
        term.pending = self.posterior
        if X_pending is not None and len(X_pending):
            term.pending = self.posterior.extend(*self._observed(X_pending))
        return term

    def removed(self, X: Tensor) -> Tensor:
        drop = self.pending.reduction(*self._observed(X))
        return self._total(self.posterior.variance - self.pending.variance + drop)

    def _observed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points as the kernel sees them, and their noise."""
        Z = self.process.transform(X.unsqueeze(-3) if self.process.is_ensemble else X)
        Z = as_tensor(Z, "X, after the model's input transform,")
        return Z, self.process.noise_at(self.noise, Z)

    def _total(self, variances: Tensor) -> Tensor:
        total = self.process.by_output(self.weight * variances).sum(-1)
        return total.mean(-1) if self.process.is_ensemble else total


def _per_output(values: TensorLike, name: str, sizes: list[int]) -> tuple[Tensor, ...]:
    """Check one value or one for each output, and split them among the processes."""
    values, m = as_tensor(values, name).double(), sum(sizes)
    if values.shape not in ((), (m,)):
        raise BotorchTensorDimensionError(
            f"{name} needs one value for each of the model's {m} output(s), but has shape "
            f"{tuple(values.shape)}."
        )
    return values.expand(m).split(sizes)


@acqf_input_constructor(qPredictionVarianceReduction)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | Tensor | None = None,
    measure: MeasureLike | None = None,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    output_weights: TensorLike | None = None,
    noise: TensorLike | None = None,
    num_samples: int | None = None,
    training_data: Any = None,
    target_fidelities: dict[int, float] | None = None,
) -> dict[str, Any]:
    if posterior_transform is not None:
        scalarized = isinstance(posterior_transform, ScalarizedPosteriorTransform)
        if not scalarized or output_weights is not None:
            raise UnsupportedError("Pass a ScalarizedPosteriorTransform or output_weights alone.")
        output_weights = posterior_transform.weights
    return {
        "model": model,
        "measure": default_measure(measure, bounds, training_data, target_fidelities),
        "X_pending": X_pending,
        "output_weights": output_weights,
        "noise": noise,
        "num_samples": num_samples,
    }


@acqf_input_constructor(qIntegralVarianceReduction)
def _construct_integral_inputs(
    model: Model,
    bounds: list[tuple[float, float]] | Tensor | None = None,
    measure: MeasureLike | None = None,
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    output_weights: TensorLike | None = None,
    noise: TensorLike | None = None,
    unknown_mean: bool = False,
    num_samples: int | None = None,
    training_data: Any = None,
    target_fidelities: dict[int, float] | None = None,
) -> dict[str, Any]:
    shared = model, bounds, measure, X_pending, posterior_transform, output_weights, noise
    inputs = _construct_inputs(*shared, num_samples, training_data, target_fidelities)
    return {**inputs, "unknown_mean": unknown_mean}
