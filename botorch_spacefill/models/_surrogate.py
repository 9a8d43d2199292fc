"""The average of GPs, as a BoTorch model."""

import re
from operator import methodcaller
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import TransformedPosterior
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from .._tables.outcomes import check_same_rows, named_columns, outcome_names, read_outcomes
from .._tables.reading import read, read_points
from .._utils.inputs import TensorLike, as_count, as_tensor, broadcast_batches, check_size
from .._utils.rows import join_rows
from ._callers import Assumptions, assumptions, listed_models
from ._data import MAX_POINTS, Data, check_sizes, prepared
from ._fitting.weighing import fit_outputs
from ._module import Added, FittedModule
from ._predicting.paths import SurrogatePaths
from ._predicting.posterior import SurrogatePosterior
from ._scales import PLAIN, ScaleTransform, joined
from ._summary import summary


class Surrogate(FittedModule, BatchedMultiOutputGPyTorchModel, FantasizeMixin):
    """What :func:`fit_surrogate` returns: a GP for each output, in raw units throughout.

    Of GPs with weights w, means m_k and covariances C_k, it is the one with::

        m = sum_k w_k m_k        C = sum_k w_k (C_k + (m_k - m)(m_k - m)')

    So it needs no ensemble dimension, and serves wherever a `SingleTaskGP` does. It computes in
    float64 and answers in the dtype of the points, or in float64 if that dtype could round a
    prediction by more than its standard deviation, or could not hold its variance. Its `state_dict`
    holds the fit but no data, and a pickle holds both. It has no single kernel, and no parameters
    for an optimiser to move. Its constructor is private. With `log_outcome`, all this holds for the
    logarithm, and the posterior is its exponential.

    Example:
        >>> from botorch_spacefill import fit_surrogate
        >>> X = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
        >>> model = fit_surrogate(X, torch.cat([X, X**2], 1), [[0.0], [1.0]])
        >>> model.posterior(X.new_zeros(5, 3, 1)).mean.shape
        torch.Size([5, 3, 2])
    """

    @property
    def num_outputs(self) -> int:
        return len(self._averages)

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, unless it has been conditioned on a batch of observations."""
        return torch.broadcast_shapes(*(part.shape[:-2] for part in self._added or ()))

    @property
    def q_squared(self) -> Tensor:
        """The share of each output's variance that is predicted at points left out, one at a time.

        It has m entries: 1 is perfect, and 0 is no better than the mean, or a constant output. A
        point is left out with all its replicates. The parameters are not fitted again each time;
        the squared errors are raised by ``(n - 1 + p) / (n - 1 - p)`` instead, for the p that the
        data determined. It describes the data of the last fit.
        """
        return self._anchor.new_tensor([average.q_squared for average in self._fitted.averages])

    def __repr__(self) -> str:
        return summary(self._fitted, 0 if self._added is None else self._added.X.shape[-2])

    def forward(self, X: TensorLike, **_: Any) -> MultivariateNormal:
        """Return the distribution of `posterior(X)`, as a GP in evaluation mode does."""
        if self.training or not self._fitted.scale.is_affine:
            raise UnsupportedError(
                "A Surrogate is an average of GPs, and has no single prior for training mode, nor "
                "a normal distribution with log_outcome. Call its `posterior` to predict, and "
                "`fit_gpytorch_mll` or `fit_surrogate` to fit it again."
            )
        return self.posterior(X).distribution

    def posterior(  # type: ignore[override]
        self,
        X: TensorLike,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """Return the joint normal posterior at `batch x q x d` points, or at a table's rows.

        `observation_noise` adds the fitted noise, or the mean of `Yvar`; or else it gives the
        `batch x q x m` variances to add, in raw units.
        """
        X = read_points(X, "X", self._description, batched=True, least=1)
        broadcast_batches((X.shape[:-2], self.batch_shape), "X, {}, and of the model, {},")
        if isinstance(observation_noise, Tensor) and output_indices:
            # Beside tensor noise, a `ModelList` numbers a member's outputs as they are in the list.
            first, m = output_indices[0], self.num_outputs
            if first > 0 and list(output_indices) == list(range(first, first + m)):
                output_indices = None
        chosen = self._outputs(output_indices)
        noise = self._usual_noise()[chosen]
        if isinstance(observation_noise, Tensor):
            is_whole = observation_noise.shape[-1:] == (self.num_outputs,)
            given = observation_noise[..., chosen] if is_whole else observation_noise
            noise = self._checked_noise(given, X.shape[-2], len(chosen))
        elif not observation_noise:
            noise = torch.zeros_like(noise)
        assumed = assumptions()
        posterior = self._posterior(X, chosen, noise, assumed)
        if posterior_transform is not None:
            posterior = posterior_transform(posterior=posterior, X=X)
        if isinstance(posterior, TransformedPosterior):
            assumed.check_takes_transformed()
        return posterior

    def _posterior(self, X: Tensor, chosen: list[int], noise: Tensor, assumed: Assumptions) -> Any:
        """Return the posterior in raw units, adapted to what the caller assumes of it."""
        fitted, added, points, dtype = self._fitted, self._added, X.detach().clone(), X.dtype
        # A model list can join its members' posteriors only if they have one dtype.
        for member in (self, *listed_models()) if dtype != torch.float64 else ():
            dtype = member._widened(dtype) if isinstance(member, Surrogate) else dtype

        def remake() -> Any:
            scales = (PLAIN,) * len(fitted.scales)
            model = Surrogate(fitted._replace(scales=scales), dtype, added).subset_output(chosen)
            return methodcaller("posterior", points.to(dtype), None, noise.detach()), (model,)

        scale = joined([fitted.scales[j] for j in chosen])
        Z = fitted.coordinates.encode(X.to(noise.device))
        averages, floor_unit = [self._averages[j] for j in chosen], None
        if assumed.unit_floors and scale.is_affine:
            variances = self._outcome_variances()[chosen]
            floor_unit = variances.clamp_max(1)
            if assumed.unit_posterior:
                averages, noise = [each.standardised() for each in averages], noise / variances
        normal = SurrogatePosterior(averages, Z, noise, dtype, remake, floor_unit)
        return scale.posterior(normal)

    def _outcome_variances(self) -> Tensor:
        samples = (average.sample for average in self._fitted.averages)
        return self._fitted.data.X.new_tensor([(s.unit * s.deviation) ** 2 for s in samples])

    @property
    def outcome_transform(self) -> OutcomeTransform:
        """Only a model with `log_outcome` has it. It tells BoTorch that it is not normal."""
        if self._fitted.scale.is_affine:
            raise AttributeError("outcome_transform")
        return ScaleTransform(self._fitted.scale).eval()

    @property
    def _output_names(self) -> list[str] | None:
        """None, if it was given none."""
        names = self._fitted.names
        return None if all(re.fullmatch(r"output \d+", name) for name in names) else names

    @property
    def _failed_points(self) -> Tensor:
        """The `k x d` raw points, in float64, that were run and gave none of its outcomes."""
        data, failed = self._fitted.data, self._fitted.failed
        lacking = data.X[data.Y.isnan().all(1)]  # These gave only outputs that it has left out.
        return lacking if failed is None else torch.cat([failed, lacking])

    def _outputs(self, indices: list[int] | None) -> list[int]:
        m = self.num_outputs
        if indices is None:
            return list(range(m))
        if not len(indices):
            raise InputDataError("Choose at least one output.")
        return [as_count(j, "An output's index", least=-m, most=m - 1) % m for j in indices]

    def _usual_noise(self) -> Tensor:
        return self._fitted.data.X.new_tensor([a.noise * a.sample.unit**2 for a in self._averages])

    def _checked_noise(self, noise: TensorLike, q: int, m: int) -> Tensor:
        noise = torch.atleast_2d(as_tensor(noise, "The noise")).to(self._fitted.data.X)
        if noise.shape[-2] not in (1, q) or noise.shape[-1] not in (1, m) or (noise < 0).any():
            raise InputDataError(
                f"The noise must be `batch x {q} x {m}` variances, none of them negative, but has "
                f"shape {tuple(noise.shape)}."
            )
        return noise.expand(*noise.shape[:-2], q, m)

    def condition_on_observations(
        self, X: TensorLike, Y: TensorLike, noise: TensorLike | None = None, **_: Any
    ) -> Self:
        """Return this GP given `batch x k x m` more values at `batch x k x d` points.

        The weights and the parameters stay as they are, until `fit_gpytorch_mll`. `noise` holds
        the values' variances, in raw units; by default they are the usual ones. Each may be a
        table, whose columns are matched to the outputs by name, or the names of columns of X's.
        """
        reading = read(X, "X", self._description, batched=True, outcomes=named_columns(Y, noise))
        like, m = self._fitted.data.X, self.num_outputs
        check_same_rows(Y=Y, noise=noise)
        # A model whose outputs have no names takes Y by position, and the noise as Y has it.
        outputs = self._output_names or outcome_names(Y)

        def as_columns(values: TensorLike, name: str) -> Tensor:
            values = as_tensor(read_outcomes(values, reading, name, outputs), name).to(like)
            return values[:, None] if values.ndim == 1 and m == 1 else values

        X, Y = reading.points.to(like), as_columns(Y, "Y")
        noise = self._usual_noise() if noise is None else as_columns(noise, "noise")
        if assumptions().unit_noise:
            noise = noise * self._outcome_variances()
        if Y.shape[-2:] != (k := X.shape[-2], m):
            raise BotorchTensorDimensionError(
                f"Y must be `batch x {k} x {m}`, to suit X and the model, but is {tuple(Y.shape)}."
            )
        self._fitted.scale.check(X, Y)
        added = X, self._fitted.scale.forward(Y), self._checked_noise(noise, k, m)
        shapes = [*(part.shape[:-2] for part in added), self.batch_shape]
        broadcast_batches(shapes, "X, {}, Y, {}, the noise, {}, and the model, {},")
        earlier = self._added or [part.new_empty(0, part.shape[-1]) for part in added]
        added = Added(*(join_rows(old, new, -2) for old, new in zip(earlier, added, strict=True)))
        check_size("The number of points added", added.X.shape[-2], MAX_POINTS, "Fit them instead.")
        return type(self)(self._fitted, self._anchor.dtype, added)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """The same for one output, without its dimension, as `ModelListGP` asks for it."""
        targets = self._fitted.scale.inverse(targets)  # The list has applied `outcome_transform`.
        noise = None if noise is None else noise[..., None]
        return self.condition_on_observations(inputs, targets[..., None], noise)

    def subset_output(self, idcs: list[int]) -> Self:
        """Return the model of these outputs alone."""
        chosen, whole = self._outputs(idcs), self._fitted
        fitted = whole.outputs(chosen)
        added = self._added and Added(
            self._added.X, *(each[..., chosen] for each in self._added[1:])
        )
        return type(self)(fitted, self._anchor.dtype, added)

    def _observations(self) -> Added:
        """Return all of them, with the noise that each is taken to have."""
        data = self._fitted.data
        own = (
            data.X,
            data.Y,
            self._usual_noise().expand_as(data.Y) if data.Yvar is None else data.Yvar,
        )
        pairs = zip(own, self._added or [part[:0] for part in own], strict=True)
        return Added(
            *(join_rows(old, new, -2).expand(*self.batch_shape, -1, -1) for old, new in pairs)
        )

    def _all_data(self) -> Data:
        (X, Y, noise), data = self._observations(), self._fitted.data
        return Data(
            X.detach(), Y.detach(), None if data.Yvar is None else noise.detach(), data.noisy
        )

    def _by_output(self, values: Tensor) -> Tensor:
        return (values.mT if self.num_outputs > 1 else values[..., 0]).to(self._anchor.dtype)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The raw points, `batch x [m x] n x d` as in a `SingleTaskGP`."""
        X, m = self._observations().X.to(self._anchor.dtype), self.num_outputs
        return (X.unsqueeze(-3).expand(*X.shape[:-2], m, -1, -1) if m > 1 else X,)

    @property
    def train_targets(self) -> Tensor:
        """Their raw values, `batch x [m x] n`. A missing one is NaN."""
        return self._by_output(self._fitted.scale.inverse(self._observations().Y))

    @property
    def likelihood(self) -> FixedNoiseGaussianLikelihood:
        """Its `noise` is that of each value, in raw units. Changing it has no effect."""
        noise = self._by_output(self._observations().noise)
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise_covar.noise = noise  # The constructor would raise it to 1e-6.
        return likelihood

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any
    ) -> Self:
        """Return the models given draws of the values at X, as BoTorch's own models do."""
        noise = self._usual_noise()[None] if observation_noise is None else observation_noise
        return super().fantasize(X, sampler, noise, **options)

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """Fit afresh, in place, to all its observations. `fit_gpytorch_mll` calls this.

        The noise of added values counts as `Yvar` if the model has that, and is otherwise fitted.
        """
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasies cannot be fitted. Fit the original model.")
        with torch.inference_mode(False), torch.no_grad():
            coordinates, names = self._fitted.coordinates, self._fitted.names
            data = prepared(self._all_data(), names)
            check_sizes(*data.Y.shape)
            averages = fit_outputs(coordinates, data)
            fitted = self._fitted._replace(data=data, averages=averages, searched=len(data.X))
            self._adopt(fitted, self._anchor.dtype, None)
        return mll.eval()


@DrawMatheronPaths.register(Surrogate)
def _draw_paths(model: Surrogate, *, sample_shape: torch.Size, **_: Any) -> SurrogatePaths:
    shape = torch.Size([*sample_shape, *model.batch_shape])
    fitted, dtype = model._fitted, model._widened(torch.float32)
    return SurrogatePaths(fitted.coordinates, model._averages, shape, fitted.scales, dtype)
