"""The model of an average over some inputs."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import InputDataError, UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, PosteriorList
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn import Module
from torch.nn.functional import pad

from .._storage import check_version, former_names
from .._storage.analyses import marginal_state
from .._tables.description import Description
from .._tables.reading import read_points
from .._utils.threads import quietly
from ..measures import Measure
from ..measures._composite import aligned
from ..measures._convert import MeasureLike, as_measure
from ..models import Surrogate
from ..models._predicting.deferred import DeferredMixturePosterior, DeferredPosterior
from ..quadrature._integrate import as_sample_size
from ..quadrature._model.copying import copy_to
from ..quadrature._model.reader import by_scale, common_batch, members
from ..quadrature._pairing import as_model, on_device_of
from ._averages import Outputs
from ._member import MemberAverage, dtype_for

_VERSION = 1
_DERIVED = "_parts", "_is_list", "_description", "_is_ensemble", "_batch_shape"


def marginalize(
    model: Module,
    measure: MeasureLike,
    dims: Sequence[int | str],
    *,
    num_samples: int | None = None,
) -> Model:
    """Return the model of a fitted GP's average over some of its inputs.

    For the inputs e in `dims` and the others x, that is the GP of::

        g(x) = integral of f(x, e) dmu(e)

    Its `posterior` takes `batch x q x (d - len(dims))` points, with the remaining inputs in their
    order. It is joint over the q points, differentiable in them, and in raw units, so acquisition
    functions and `optimize_acqf` take it as they do any model. An average cannot be observed, so it
    has no observation noise and no fantasies. The model is read once: call this again after a fit.

    It is exact where `integrate` is, if the kernel is a sum of products of Gaussian, Matern,
    rational quadratic, categorical and one-dimensional kernels. A model with another kernel or
    transform is averaged through its own `posterior`, on 64 nodes and with a ``NumericsWarning``.
    Its posterior must be normal or deterministic. For joint draws, q times the nodes may be 8,192.
    Means and variances at many points cost no joint covariance, which is formed only for draws.

    A surrogate's output that is off the plain scale is averaged on 256 nodes, by default. That
    average is taken to be normal, with its covariance to first order, and with the nodes' error.

    Wherever a sample stands for the measure, the mean is that over 8 independent samples, and the
    covariance includes their error. A deterministic model's average is then a list of functions,
    whose spread is that error. A normal posterior has the dtype of X, or float64 if that would
    round it by more than its uncertainty.

    `output_indices` are tasks for a multi-task model, as in its own `posterior`, and otherwise
    positions among the outputs.

    Args:
        model: A BoTorch model or a GPyTorch `ExactGP`, or a list of them, with at most 10,000
            observations each. A `QuadratureResult` stands for its model.
        measure: A probability measure, distribution or bounds of the inputs in `dims`, in their
            order and in raw units.
        dims: The columns of the training inputs to average over. To give them by name, pass the
            measure of all the inputs, in which they must be independent of the others. A
            `Surrogate` knows its own names, and takes either measure.
        num_samples: How many points replace the measure where there is no exact rule.

    Returns:
        A BoTorch `Model` with the same outputs and batch shape.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> from botorch_spacefill import marginalize
        >>> X = torch.cartesian_prod(*[torch.linspace(0, 1, 6, dtype=torch.float64)] * 2)
        >>> Y = X[:, :1] * X[:, 1:]
        >>> model = SingleTaskGP(X, Y, train_Yvar=torch.full_like(Y, 1e-6))
        >>> average = marginalize(model, [[0.0], [1.0]], dims=[1])
        >>> round(average.posterior(X.new_tensor([[0.5]])).mean.item(), 2)
        0.25
    """
    model = as_model(model)
    measure, num_samples = on_device_of(model, as_measure(measure)), as_sample_size(num_samples)
    measure._check_probability("marginalize")
    columns: Any = dims
    rest = None
    known = next((m._description for m in members(model) if isinstance(m, Surrogate)), None)
    if isinstance(dims, list | tuple) and known is not None and known.is_named:
        columns, measure, rest = _by_own_names(known, measure, dims)
    elif isinstance(dims, list | tuple) and any(isinstance(key, str) for key in dims):
        columns, measure, rest = _by_name(measure, dims)
    with torch.no_grad():
        parts = [MemberAverage(each, measure, columns, num_samples) for each in by_scale(model)]
    if rest is not None and any(part.dim not in (None, len(rest)) for part in parts):
        raise _needs_all_inputs(dims)
    return MarginalModel(parts, members(model) != [model], rest)


def _by_name(whole: Measure, dims: Sequence[int | str]) -> tuple[list[int], Measure, Description]:
    """Return the positions of some inputs, their measure, and the description of the others."""
    description = whole._description
    columns = description.positions(dims, "dims")
    if not (others := [j for j in range(whole.dim) if j not in columns]):
        raise _needs_all_inputs(dims)
    for block in whole._finest_blocks():
        if {*block} & {*columns} and {*block} - {*columns}:
            raise UnsupportedError(
                f"The inputs {[description.names[j] for j in block]} may be dependent, so some of "
                "them cannot be averaged out alone. Put them all in dims, or give dims by position "
                "with a measure of those columns."
            )
    return columns, whole._marginal(columns), description.select(others)


def _by_own_names(
    known: Description, measure: Measure, dims: Sequence[int | str]
) -> tuple[list[int], Measure, Description | None]:
    """The same for a model that knows its inputs. The measure may be of all, or of `dims` alone."""
    columns = known.positions(dims, "dims")
    if measure.dim == len(known) > len(columns):
        return _by_name(aligned(measure, known, "the measure")._described(known), columns)
    if measure.dim == len(columns):
        measure = aligned(measure, known.select(columns), "the measure")
    others = [j for j in range(len(known)) if j not in columns]
    return columns, measure, known.select(others) if others else None


def _needs_all_inputs(dims: Sequence[int | str]) -> InputDataError:
    return InputDataError(
        f"dims is {list(dims)}, but a model does not know its inputs' names. Pass the measure of "
        "all its inputs, in their order, and leave some out of dims; or give dims by position."
    )


class MarginalModel(Model):
    """What `marginalize` returns."""

    _description: Description | None  # That of the remaining inputs, if they have names.

    def __init__(
        self, parts: list[MemberAverage], is_list: bool, description: Description | None = None
    ) -> None:
        super().__init__()
        self._parts, self._is_list, self._description = parts, is_list, description
        self._is_ensemble = any(part.average.is_ensemble for part in parts)
        self._batch_shape = common_batch(
            [(*part.batch_shape, *[1] * self._lacks_members(part)) for part in parts]
        )

    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> "MarginalModel":
        """Follow `to`, for the device alone: the algebra needs float64, and takes any points."""
        probe = torch.ones(1, dtype=torch.float64, device=self._parts[0].average.device)
        if (device := function(probe).device) != probe.device:
            self._parts = _restored(copy_to([part.stored for part in self._parts], device))
        return self

    def __getstate__(self) -> dict[str, Any]:
        stored = {
            "version": _VERSION,
            "members": [part.stored for part in self._parts],
            "is_list": self._is_list,
            "description": self._description and self._description.dump(),
        }
        attributes = {name: value for name, value in vars(self).items() if name not in _DERIVED}
        return {**attributes, "_stored": stored}

    def __setstate__(self, state: dict[str, Any]) -> None:
        attributes = marginal_state(state) if "_parts" in state else dict(state)
        stored = attributes.pop("_stored")
        check_version("a model from marginalize", stored["version"], _VERSION)
        description = stored["description"] and Description.load(stored["description"])
        MarginalModel.__init__(self, _restored(stored["members"]), stored["is_list"], description)
        vars(self).update(attributes)

    def _sources(self, measure: Measure) -> list[tuple[Module, Measure]]:
        """Return each original model with the measure of all its inputs, if all are exact."""
        if self._description is not None and measure.dim == len(self._description):
            measure = aligned(measure, self._description, "the measure")
        found = [source for part in self._parts if (source := part.source_under(measure))]
        return found if len(found) == len(self._parts) else []

    def _lacks_members(self, part: MemberAverage) -> bool:
        return self._is_ensemble and not part.average.is_ensemble

    @property
    def batch_shape(self) -> torch.Size:
        return self._batch_shape

    @property
    def num_outputs(self) -> int:
        return sum(part.num_outputs for part in self._parts)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """Return the joint posterior of the average at `batch x q x (d - len(dims))` points."""
        if observation_noise is not False:
            raise UnsupportedError(
                "An average is never observed, so it has no observation noise. Choose where to "
                "observe with the original model."
            )
        X = read_points(X, "X", self._description, batched=True, least=1)
        if any(part.average.is_listed for part in self._parts):
            posterior = self._with_draws(X, output_indices)
        else:
            posterior = self._normal(X, output_indices)
        if posterior_transform is None:
            return posterior
        posterior = posterior_transform(posterior, X)
        is_mixture = self._is_ensemble and type(posterior) is GPyTorchPosterior
        return GaussianMixturePosterior(posterior.distribution) if is_mixture else posterior

    def _normal(self, X: Tensor, chosen: list[int] | None) -> Posterior:
        joint = partial(self._joint, chosen=chosen)
        if X.shape[-2] > (block := min(part.average.block for part in self._parts)):
            deferred = DeferredMixturePosterior if self._is_ensemble else DeferredPosterior
            return deferred(joint, X, block)
        return (GaussianMixturePosterior if self._is_ensemble else GPyTorchPosterior)(joint(X))

    def _joint(self, X: Tensor, chosen: list[int] | None) -> MultivariateNormal:
        tasks, groups, first = None, [], self._parts[0]
        if chosen and not self._is_list and first.lacks_task(X) and first.knows(chosen):
            tasks, chosen = chosen, None
        for part in self._parts:
            for mean, covariance in part(X, tasks):
                if self._lacks_members(part):
                    mean, covariance = mean.unsqueeze(-3), covariance.unsqueeze(-3)
                groups.append(Outputs(mean, covariance))
        dtypes = (part.least_dtype for part in self._parts)
        dtype = dtype_for(groups, reduce(torch.promote_types, dtypes, X.dtype))
        return _distribution([Outputs(m.to(dtype), c.to(dtype)) for m, c in groups], chosen)

    def _with_draws(self, X: Tensor, chosen: list[int] | None) -> Posterior:
        """Return a posterior for each model, or for each chosen output, as `ModelList` does."""
        places = [(part, j) for part in self._parts for j in range(part.num_outputs)]
        wanted: list[tuple[MemberAverage, Any]] = [(part, None) for part in self._parts]
        if chosen is not None and len(self._parts) == 1:
            wanted = [(self._parts[0], chosen)]
        elif chosen is not None:
            wanted = [(places[index][0], [places[index][1]]) for index in chosen]
        posteriors: list[Posterior] = []
        for part, outputs in wanted:
            if part.average.is_listed:
                ((values, weights),) = part(X)
                values = values if outputs is None else values[..., outputs]
                posteriors.append(EnsemblePosterior(values.to(X.dtype), weights))
            else:
                posteriors.append(MarginalModel([part], is_list=True)._normal(X, outputs))
        return posteriors[0] if len(posteriors) == 1 else PosteriorList(*posteriors)


@torch.no_grad()
def _restored(members: list[dict[str, Any]]) -> list[MemberAverage]:
    with quietly():  # Any warning came when the model was made.
        return list(map(MemberAverage.restored, members))


class _Normal(MultivariateNormal):
    """GPyTorch would raise its variances to 1e-10, whatever the outcome's units."""

    @property
    def variance(self) -> Tensor:
        diagonal = self.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        return diagonal.clamp_min(0).expand_as(self.loc)


class _MultitaskNormal(MultitaskMultivariateNormal, _Normal):
    """The same for several outputs."""


def _distribution(groups: list[Outputs], chosen: list[int] | None) -> MultivariateNormal:
    batch = common_batch([group.mean.shape[:-2] for group in groups])
    mean = torch.cat([group.mean.expand(*batch, -1, -1) for group in groups], -2)
    blocks = [((c + c.mT) / 2).expand(*batch, -1, -1) for _, c in groups]
    (m, q), start, rows = mean.shape[-2:], 0, []
    chosen = list(range(m)) if chosen is None else [range(m)[index] for index in chosen]
    if len(groups) == m:
        parts = [_Normal(mean[..., j, :], to_linear_operator(blocks[j])) for j in chosen]
        return parts[0] if len(parts) == 1 else _MultitaskNormal.from_independent_mvns(parts)
    for block in blocks:
        rows.append(pad(block, (start, m * q - (start := start + block.shape[-1]))))
    places = [j * q + i for j in chosen for i in range(q)]
    covariance = to_linear_operator(torch.cat(rows, -2)[..., places, :][..., places])
    if len(chosen) == 1:
        return _Normal(mean[..., chosen[0], :], covariance)
    return _MultitaskNormal(mean[..., chosen, :].mT, covariance, interleaved=False)


__getattr__ = former_names(__name__)
