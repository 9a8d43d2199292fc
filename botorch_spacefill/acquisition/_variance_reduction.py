"""Acquisition functions that value points by the share of a posterior variance that they remove."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, TypeAlias

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.exceptions.warnings import BotorchWarning
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from .._storage import former_names
from .._storage.analyses import variance_reduction_state
from .._storage.designs import with_description
from .._tables.description import Description
from .._tables.outcomes import by_output
from .._tables.reading import read_points
from .._utils.inputs import TensorLike, as_points, as_tensor, check_option, check_size
from ..embedding._embedding import DEFAULT_SAMPLES
from ..embedding._integrators.grids import replace_by_nodes
from ..measures import DiscreteMeasure, Measure
from ..measures._convert import MeasureLike
from ..models import Surrogate
from ..models._average import Average
from ..quadrature._integrate import as_sample_size
from ..quadrature._model.averaging import Averaging
from ..quadrature._model.copying import snapshot
from ..quadrature._model.host import HostReading
from ..quadrature._model.posteriors import check_observations
from ..quadrature._model.process import variance_or_one
from ..quadrature._model.reader import read_observable
from ..quadrature._model.reading import ModelReading, Output
from ..quadrature._model.surrogate import SurrogateReading
from ..quadrature._model.warped import Linearised
from ..quadrature._pairing import measure_for
from ..quadrature._reduction import Reducible, WeightedVariance
from ._ax import default_measure, saved_by_ax
from ._base import PendingAcquisition
from ._prediction import KernelProducts, on_nodes, prediction_variance

MAX_JOINT_POINTS = 1000

_LINEARISED_NODES = 1024

# From one of a reading's outputs, and the noise of a new observation, to its variance.
_Variances: TypeAlias = Callable[[Output, Tensor], Reducible]


class VariancePart(NamedTuple):
    """One GP's part of the variance, weighted and summed over its outputs."""

    reading: ModelReading
    whole: Reducible
    pending: Reducible  # What the pending points leave of the whole.
    noise: Tensor
    weight: Tensor

    def given(self, X_pending: Tensor | None) -> "VariancePart":
        if X_pending is None or not len(X_pending):
            return self._replace(pending=self.whole)
        observed = self.reading.outputs[0].gp.members[0].Z.shape[-2]
        check_observations(observed + len(X_pending))
        return self._replace(pending=self.whole.extend(*self._observed(X_pending)))

    def removed(self, X: Tensor) -> Tensor:
        Z, noise = self._observed(X)
        drop = self.pending.reduction(Z, noise) if Z.numel() else Z.new_zeros(Z.shape[:-2])
        return self.total(self.whole.variance - self.pending.variance + drop)

    def _observed(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return the points as the kernel sees them, and their noise."""
        Z = self.reading.transform_sets(X)
        return Z, self.reading.noise_at(self.noise, Z)

    def total(self, variances: Tensor) -> Tensor:
        total = self.reading.by_output(self.weight * variances, 0).sum(-1)
        return total.mean(-1) if self.reading.is_ensemble else total


class VarianceReduction(PendingAcquisition):
    """A subclass says which variance it is, by `_variances`."""

    _DERIVED: ClassVar[tuple[str, ...]] = "_parts", "_variance", "_description"

    @torch.no_grad()
    def __init__(
        self,
        model: Model,
        measure: Measure,
        X_pending: TensorLike | None,
        num_samples: int | None,
        unknown_mean: bool,
        settings: dict[str, Any] | None = None,
        **by_outputs: TensorLike | None,
    ) -> None:
        super().__init__(model)
        arguments = {
            "model": snapshot(model, promote=False),
            "measure": snapshot(measure),
            "num_samples": as_sample_size(num_samples),
            "unknown_mean": unknown_mean,
            **(settings or {}),
        }
        for name, values in by_outputs.items():
            if isinstance(model, Surrogate):
                values = by_output(values, model._output_names, name)
            arguments[name] = None if values is None else as_tensor(values, name).double().clone()
        self._build(arguments, X_pending)

    def _variances(
        self, reading: ModelReading, measure: Measure, num_samples: int | None
    ) -> _Variances:
        raise NotImplementedError

    def _linearised(self, gp: Average, nodes: DiscreteMeasure) -> Reducible:
        """Return the variance of a surrogate's output that is not on the plain scale."""
        raise NotImplementedError

    def _read(self, **arguments: Any) -> None:
        if "terms" in arguments:
            self._description = Description.load(arguments["description"])
            self._parts = [self._old_part(**term) for term in arguments["terms"]]
        else:
            self._description = arguments["measure"]._description
            self._parts = self._read_parts(**arguments)
        self._variance = sum(part.total(part.whole.variance) for part in self._parts)

    def _read_parts(
        self,
        model: Model,
        measure: Measure,
        num_samples: int | None,
        unknown_mean: bool,
        output_weights: Tensor | None,
        noise: Tensor | None,
    ) -> list[VariancePart]:
        readings = read_observable(model, measure, unknown_mean)
        outputs = [(reading, output) for reading in readings for output in reading.outputs]
        sizes = [reading.width for reading, _ in outputs]
        weights = per_output(output_weights, 1.0, "output_weights", sizes)
        noises = per_output(noise, 0.0, "noise", sizes)
        if not torch.cat(weights).any() or (torch.cat(noises) < 0).any():
            raise InputDataError("output_weights must not all be zero, nor noise negative.")
        variances_of = cache(partial(self._variances, measure=measure, num_samples=num_samples))
        largest, parts = torch.cat(weights).abs().max(), []
        for (reading, output), weight, given in zip(outputs, weights, noises, strict=True):
            if not weight.any():
                continue
            gp: Any = output.gp
            is_warped = isinstance(gp, Average) and not gp.sample.scale.is_affine
            if noise is None:
                new_noise = reading.usual_noise(output)
            else:
                given = given.to(output.scale).squeeze(0)
                if is_warped:  # The noise is converted where the outcome is typical.
                    given = gp.sample.scale.noise(gp.sample.raw.median(), given)
                new_noise = (given / output.scale**2).unsqueeze(-1)
            if is_warped:  # Its variances are in raw units already.
                nodes = replace_by_nodes(measure, num_samples or DEFAULT_SAMPLES, None)
                whole, unit = self._linearised(gp, nodes), output.scale.new_ones(())
                spread = variance_or_one(gp.sample.raw)
            else:
                whole, unit = variances_of(reading)(output, new_noise), output.scale
                spread = reading.outcome_variance(output)
            if output_weights is None:
                weight = 1 / spread
            else:
                weight = ((weight / largest).to(unit).squeeze(0) * unit) ** 2
            parts.append(VariancePart(reading, whole, whole, new_noise, weight))
        return parts

    def _old_part(
        self, source: Any, place: int, noise: Tensor, weight: Tensor, **rule: Any
    ) -> VariancePart:
        """Read a term of an old pickle, which may hold a rule in place of the measure."""
        reading: ModelReading
        if isinstance(source, Surrogate):
            reading = SurrogateReading(source, None)
        else:
            reading = HostReading(source, None, rule.pop("unknown_mean", False))
        output: Any = reading.outputs[place]
        whole: Reducible
        if "nodes" in rule:
            whole = on_nodes(output.gp, *rule["nodes"])
        elif "products" in rule:
            whole = KernelProducts(output.gp, *rule["products"])
        else:
            whole = self._variances(reading, **rule)(output, noise)
        return VariancePart(reading, whole, whole, noise, weight)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_terms" in state:
            state = variance_reduction_state(with_description(state, Description.unnamed))
        super().__setstate__(state)

    def set_X_pending(self, X_pending: TensorLike | None = None) -> None:
        """Replace the `p x d` pending points."""
        if X_pending is not None:
            X_pending = read_points(X_pending, "X_pending", self._description)
            if X_pending.requires_grad:  # BoTorch's own setter warns of this too.
                message = "X_pending needs a gradient, but gets none. Detach it."
                warnings.warn(message, BotorchWarning, stacklevel=2)
            X_pending = X_pending.detach().clone()
        with torch.no_grad():
            self._parts = [part.given(X_pending) for part in self._parts]
        self._note_pending(X_pending)

    @t_batch_mode_transform(assert_output_shape=False)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x d` points to `batch` shares."""
        X = as_points(X, dim=len(self._description), batched=True)
        check_size("q", X.shape[-2], MAX_JOINT_POINTS)
        removed = sum(part.removed(X) for part in self._parts)
        variance = torch.as_tensor(self._variance, device=X.device)
        return (removed / torch.where(variance > 0, variance, 1.0)).clamp(0, 1).to(X.dtype)


@saved_by_ax
class qIntegralVarianceReduction(VarianceReduction):
    """The share of the variance of a model's integral that observing q points would remove.

    With c the posterior covariances between the integral I and the values at the points, and C
    those among the values::

        value = c' (C + noise)^-1 c / Var(I)

    It lies in [0, 1] whatever the scale of the outcomes. Pending points count as part of the
    batch. Variances are added over outputs and averaged over the members of an ensemble before
    the ratio is taken. The model is read once, at construction, as `integrate` reads it. The
    limits are q = 1,000 and 10,000 observed and pending points. A surrogate's output that is off
    the plain scale is taken to first order about its mean, on 1,024 nodes.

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
        by_outputs = {"output_weights": output_weights, "noise": noise}
        measure = measure_for(model, measure)
        super().__init__(model, measure, X_pending, num_samples, unknown_mean, **by_outputs)

    def _variances(
        self, reading: ModelReading, measure: Measure, num_samples: int | None
    ) -> _Variances:
        integral = Averaging.of(reading, measure, num_samples, with_mean=False).whole()
        return lambda output, _: WeightedVariance(output.gp, integral, integral.Z.new_ones(1))

    def _linearised(self, gp: Average, nodes: DiscreteMeasure) -> Reducible:
        total = Linearised.of(gp, nodes, _LINEARISED_NODES, power=1).total()
        return WeightedVariance(gp, total, total.Z.new_ones(1))


@saved_by_ax
class qPredictionVarianceReduction(VarianceReduction):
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
        by_outputs = {"output_weights": output_weights, "noise": noise}
        measure = measure_for(model, measure)
        measure._check_probability("qPredictionVarianceReduction")
        super().__init__(model, measure, X_pending, num_samples, False, **by_outputs)

    def _variances(
        self, reading: ModelReading, measure: Measure, num_samples: int | None
    ) -> _Variances:
        image, warn = reading.image(measure, num_samples), num_samples is None
        return lambda output, noise: prediction_variance(output.gp, image, noise, warn)

    def _linearised(self, gp: Average, nodes: DiscreteMeasure) -> Reducible:
        Z, weights, slopes = Linearised.of(gp, nodes, _LINEARISED_NODES, power=2)
        return on_nodes(gp, Z, weights * slopes.square())


def per_output(
    given: Tensor | None, default: float, name: str, sizes: list[int]
) -> tuple[Tensor, ...]:
    """Check one value or one for each output, and split them among the GPs."""
    values, m = as_tensor(default if given is None else given, name), sum(sizes)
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


__getattr__ = former_names(__name__)
