"""The average of GPs, as a BoTorch model."""

import re
from dataclasses import replace
from operator import methodcaller
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from .._tables.outcomes import check_same_rows, named_columns, outcome_names, read_outcomes
from .._tables.reading import read, read_points
from .._utils.inputs import (
    TensorLike,
    as_count,
    as_number,
    as_tensor,
    broadcast_batches,
    check_size,
)
from .._utils.rows import join_rows
from ._callers import Assumptions, assumptions, listed_models
from ._data import MAX_POINTS, Data, check_sizes, prepared
from ._fitting.sources import fit_target
from ._left_out import LeftOut, left_out
from ._module import Added, FittedModule
from ._predicting.paths import SurrogatePaths
from ._predicting.posterior import SurrogatePosterior
from ._predicting.warped import ScaleTransform, WarpedPosterior
from ._scales import LOG, PLAIN, OutcomeScale, joined
from ._summary import summary


class Surrogate(FittedModule, BatchedMultiOutputGPyTorchModel, FantasizeMixin):
    """What :func:`fit_surrogate` returns: a GP for each output, in raw units throughout.

    Of GPs with weights w, means m_k and covariances C_k, it is the one with::

        m = sum_k w_k m_k        C = sum_k w_k (C_k + (m_k - m)(m_k - m)')

    So it needs no ensemble dimension, and serves wherever a `SingleTaskGP` does. It computes in
    float64 and answers in the dtype of the points, or in float64 if that dtype could round a
    prediction by more than its standard deviation, or could not hold its variance. Its `state_dict`
    holds the fit but no data, and a pickle holds both. It has no single kernel, and no parameters
    for an optimiser to move. Its constructor is private.

    If an output is not on the plain scale, or has bounds, that GP is of its scale. The posterior's
    draws, moments and quantiles are then those of the outcome, and its `distribution` is the normal
    one with the same mean and covariance. Analytic acquisition functions use that approximation.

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

        It has m entries: 1 is perfect, and 0 is no better than the mean, or a constant output. It
        is taken on each output's scale, without distrusted values. A point is left out with its
        replicates and near replicates. The parameters are not fitted again each time; the squared
        errors are raised by ``(n - 1 + p) / (n - 1 - p)`` instead, for the p that the data
        determined. It describes the data of the last fit, and of several sources only the target.
        """
        return self._anchor.new_tensor([average.q_squared for average in self._fitted.averages])

    def left_out(self, level: float = 0.95) -> LeftOut:
        """Return each row's prediction from the other rows, and whether it was distrusted.

        A row is left out with its replicates and its near replicates. For the rows G of such a
        setting, and the inverse Q of the covariance matrix, each GP's errors are::

            Q_GG^-1 (Q y)_G,    with the covariances Q_GG^-1

        The parameters and the scale are not fitted again. It describes the data of the last fit.

        Args:
            level: The probability of the intervals.

        Returns:
            `measured`, `mean`, `lower`, `upper`, `distrusted` and `is_target`. Each is `n x m`,
            with a row for every row that was given, failed runs too. A row of another source is
            predicted from that source's other rows.

        Example:
            >>> from botorch_spacefill import fit_surrogate
            >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
            >>> rows = fit_surrogate(X, 1 + X, [[0.0], [1.0]]).left_out()
            >>> round(rows.mean[4].item(), 3)
            1.5
        """
        level = as_number(level, "level", below=1, must="lie between 0 and 1")
        with torch.no_grad():
            return left_out(self._fitted, level, self._anchor.dtype)

    def success_probability(self, X: TensorLike) -> Tensor:
        """Return the `batch x q` chances that runs at `batch x q x d` points give a result.

        A run has failed if its row has no result, or only a code such as 1e6. A failure whose
        three nearest runs succeeded is taken for a lost sample. GPs are fitted to -1 at the other
        failures and 1 at the successes. With their mean m, variance v and noise s², the chance is::

            (1 - share of lost samples) Phi(m / sqrt(v + s²))

        It is 1 if no run has failed. :func:`optimize_acqf_space` allows for it.

        Example:
            >>> import warnings
            >>> from botorch_spacefill import fit_surrogate
            >>> X = torch.linspace(0, 1, 16, dtype=torch.float64)[:, None]
            >>> with warnings.catch_warnings(action="ignore"):  # It names the failed rows.
            ...     model = fit_surrogate(X, X.where(X < 0.7, torch.nan), [[0.0], [1.0]])
            >>> model.success_probability([[0.3], [0.9]]).round(decimals=2).tolist()
            [1.0, 0.0]
        """
        X = read_points(X, "X", self._description, batched=True)
        if (success := self._fitted.success) is None:
            return torch.ones_like(X[..., 0], device=self._anchor.device)
        return success.probability(X.to(self._anchor.device)).to(X.dtype)

    def __repr__(self) -> str:
        return summary(self._fitted, 0 if self._added is None else self._added.X.shape[-2])

    def forward(self, X: TensorLike, **_: Any) -> MultivariateNormal:
        """Return the distribution of `posterior(X)`, as a GP in evaluation mode does."""
        if self.training:
            raise UnsupportedError(
                "A Surrogate is an average of GPs, and has no single prior for training mode. Call "
                "its `posterior` to predict, and `fit_gpytorch_mll` or `fit_surrogate` to fit it "
                "again."
            )
        return self.posterior(X).distribution

    def posterior(  # type: ignore[override]
        self,
        X: TensorLike,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        """Return the joint posterior at `batch x q x d` points, or at a table's rows.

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
        if isinstance(observation_noise, Tensor):
            is_whole = observation_noise.shape[-1:] == (self.num_outputs,)
            given = observation_noise[..., chosen] if is_whole else observation_noise
            observation_noise = self._checked_noise(given, X.shape[-2], len(chosen))
        posterior = self._posterior(X, chosen, observation_noise, assumptions())
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def _posterior(
        self, X: Tensor, chosen: list[int], noise: bool | Tensor, assumed: Assumptions
    ) -> Any:
        """Return the posterior in raw units, adapted to what the caller assumes of it."""
        fitted, added, points, dtype = self._fitted, self._added, X.detach().clone(), X.dtype
        # A model list can join its members' posteriors only if they have one dtype.
        for member in (self, *listed_models()) if dtype != torch.float64 else ():
            dtype = member._widened(dtype) if isinstance(member, Surrogate) else dtype

        def remake() -> Any:
            model = Surrogate(fitted, dtype, added).subset_output(chosen)
            own = noise.detach() if isinstance(noise, Tensor) else noise
            return methodcaller("posterior", points.to(dtype), None, own), (model,)

        Z = fitted.coordinates.encode(X.to(self._anchor.device))
        averages, scales = [self._averages[j] for j in chosen], [fitted.scales[j] for j in chosen]
        latent, raw = Z.new_zeros(len(chosen)), None
        if isinstance(noise, Tensor):
            is_latent = [scale.is_affine or scale.unbounded == LOG for scale in scales]
            latent = noise * noise.new_tensor(is_latent)
            raw = None if all(is_latent) else noise - latent
        elif noise:
            latent = self._usual_noise(Z)[..., chosen]
        floor_unit = self._outcome_variances()[chosen].clamp_max(1) if assumed.unit_floors else None
        if assumed.unit_posterior:  # No increasing map changes what such a caller works out.
            spreads = Z.new_tensor([(a.sample.unit * a.sample.deviation) ** 2 for a in averages])
            averages, latent = [each.standardised() for each in averages], latent / spreads
        elif not all(scale.is_affine for scale in scales):
            normal = SurrogatePosterior(averages, Z, latent, torch.float64, None, None)
            return WarpedPosterior(normal, scales, raw, dtype, remake, floor_unit)
        return SurrogatePosterior(averages, Z, latent, dtype, remake, floor_unit)

    def _outcome_variances(self) -> Tensor:
        samples = (average.sample for average in self._fitted.averages)
        return self._fitted.data.X.new_tensor(
            [float(s.raw.var(correction=0)) or s.unit**2 for s in samples]
        )

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's cached draws at a baseline hold only for a normal posterior."""
        return self._fitted.scale.is_affine

    @property
    def _asked_scale(self) -> OutcomeScale:
        """The scale on which the caller gives noise: the logarithm, where that was asked for."""
        return joined([LOG if scale.unbounded == LOG else PLAIN for scale in self._fitted.scales])

    @property
    def outcome_transform(self) -> OutcomeTransform:
        """With `log_outcome=True` or `outcome_bounds`, it keeps a model list's draws exact.

        Without it, a list takes its members' normal distributions, which serve more purposes.
        """
        if self._asked_scale == PLAIN and self._fitted.scale == self._fitted.scale.unbounded:
            raise AttributeError("outcome_transform")
        return ScaleTransform(self._asked_scale).eval()

    @property
    def _output_names(self) -> list[str] | None:
        """None, if it was given none."""
        names = self._fitted.names
        return None if all(re.fullmatch(r"output \d+", name) for name in names) else names

    @property
    def _failed_points(self) -> Tensor:
        """The `k x d` raw points, in float64, that were run and gave none of its outcomes."""
        return self._fitted.failures

    def _outputs(self, indices: list[int] | None) -> list[int]:
        m = self.num_outputs
        if indices is None:
            return list(range(m))
        if not len(indices):
            raise InputDataError("Choose at least one output.")
        return [as_count(j, "An output's index", least=-m, most=m - 1) % m for j in indices]

    def _usual_noise(self, Z: Tensor) -> Tensor:
        """Return the `... x (q or 1) x m` variances at encoded points, on the outputs' scales."""
        each = (average.noise_at(Z) * average.sample.unit**2 for average in self._averages)
        return torch.stack(torch.broadcast_tensors(*each), -1)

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
        If a value lies beyond a learnt scale, the data are first fitted again on the plain one.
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
        if Y.shape[-2:] != (k := X.shape[-2], m):
            raise BotorchTensorDimensionError(
                f"Y must be `batch x {k} x {m}`, to suit X and the model, but is {tuple(Y.shape)}."
            )
        self._asked_scale.check(X, Y)
        model = self if self._fitted.scale.holds(Y).all() else self._on_asked_scale()
        if noise is None:
            latent = model._usual_noise(model._fitted.coordinates.encode(X))
        else:
            given = self._checked_noise(as_columns(noise, "noise"), k, m)
            if assumptions().unit_noise:
                given = given * self._outcome_variances() * self._asked_scale.slope(Y).square()
            latent = model._latent_noise(Y, given)
        latent = latent.expand(*latent.shape[:-2], k, m)
        return model._given(Added(X, model._fitted.scale.forward(Y), latent))

    def _latent_noise(self, Y: Tensor, given: Tensor) -> Tensor:
        """Bring the noise that a caller gives for some raw values to the outputs' scales."""
        scales = [PLAIN if each.unbounded == LOG else each for each in self._fitted.scales]
        return given if (scale := joined(scales)).is_affine else scale.noise(Y, given)

    def _on_asked_scale(self) -> Self:
        """Return a fit with no learnt scale, which has room for any further value."""
        fitted, added = self._fitted, self._added
        requests = [each._replace(log=bool(each.log)) for each in fitted.requests]
        with torch.inference_mode(False), torch.no_grad():
            averages = fit_target(
                fitted.coordinates.as_stated(), fitted.data, requests, fitted.others
            )
        plain = replace(fitted, averages=averages)
        return type(self)(
            plain, self._anchor.dtype, added and added.raw(fitted.scale).on(plain.scale)
        )

    def _given(self, added: Added) -> Self:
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
        targets = self._asked_scale.inverse(targets)  # The list has applied `outcome_transform`.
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
        """Return all of them in raw units, with the noise that each is taken to have."""
        fitted, (X, Y, Yvar, _) = self._fitted, self._fitted.data
        # A value that is missing, or has no place on its scale, gets the noise of a typical one.
        typical = torch.stack([average.sample.raw.median() for average in fitted.averages])
        usual = self._usual_noise(fitted.coordinates(X)).expand_as(Y)
        held = Y.where(fitted.scale.forward(Y).isfinite(), typical)
        noise = fitted.scale.unbounded.raw_noise(held, usual)
        own = X, Y, noise if Yvar is None else Yvar.where(~Yvar.isnan(), noise)
        added = self._added.raw(fitted.scale) if self._added else [part[:0] for part in own]
        pairs = zip(own, added, strict=True)
        return Added(
            *(join_rows(old, new, -2).expand(*self.batch_shape, -1, -1) for old, new in pairs)
        )

    def _all_data(self) -> Data:
        (X, Y, noise), data = (part.detach() for part in self._observations()), self._fitted.data
        Yvar = None if data.Yvar is None else torch.cat([data.Yvar, noise[len(data.X) :]])
        return Data(X, Y, Yvar, data.noisy)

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
        return self._by_output(self._observations().Y)

    @property
    def likelihood(self) -> FixedNoiseGaussianLikelihood:
        """Its `noise` is that of each value, in raw units. Changing it has no effect."""
        _, Y, noise = self._observations()
        noise = self._by_output(self._asked_scale.noise(Y.nan_to_num(1), noise))
        likelihood = FixedNoiseGaussianLikelihood(torch.ones_like(noise))
        likelihood.noise_covar.noise = noise  # The constructor would raise it to 1e-6.
        return likelihood

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any
    ) -> Self:
        """Return the models given draws of the values at X, as BoTorch's own models do."""
        X, m = read_points(X, "X", self._description, batched=True), self.num_outputs
        if not isinstance(noise := observation_noise, Tensor | None):
            raise TypeError("observation_noise must be a tensor of variances, or None.")
        if not (k := X.shape[-2]):
            Y = self._fitted.data.Y.new_empty(*sampler.sample_shape, *X.shape[:-2], 0, m)
            return self._given(Added(X.to(Y), Y, Y.new_empty(0, m)))
        # The draws are made on the outputs' scales, where the noise is normal.
        Z = self._fitted.coordinates.encode(X.to(self._anchor.device))
        latent = self._usual_noise(Z) if noise is None else self._checked_noise(noise, k, m)
        dtype = self._widened(X.dtype)
        if noise is not None and not self._fitted.scale.is_affine:
            means = SurrogatePosterior(
                self._averages, Z, 0 * latent, torch.float64, None, None
            ).mean
            latent = self._latent_noise(self._fitted.scale.unbounded.inverse(means), latent)
        Y = sampler(SurrogatePosterior(self._averages, Z, latent, dtype, None, None))
        return self._given(Added(X.to(Z), Y.to(Z), latent.expand(*latent.shape[:-2], k, m)))

    def custom_fit(self, mll: MarginalLogLikelihood, **_: Any) -> MarginalLogLikelihood:
        """Fit afresh, in place, to all its observations. `fit_gpytorch_mll` calls this.

        The noise of added values counts as `Yvar` if the model has that, and is otherwise fitted.
        """
        if self.batch_shape:
            raise UnsupportedError("A batch of fantasies cannot be fitted. Fit the original model.")
        with torch.inference_mode(False), torch.no_grad():
            old, every = self._fitted, self._all_data()
            data, n = prepared(every, old.names, not old.others), len(old.data.X)
            check_sizes(*data.Y.shape)
            averages = fit_target(old.coordinates.as_stated(), data, old.requests, old.others)
            X, Y = (
                torch.cat([own, new[n:]]) for own, new in zip(old.table, every[:2], strict=True)
            )
            fitted = replace(old, data=data, averages=averages, searched=len(data.X), given=(X, Y))
            self._adopt(fitted, self._anchor.dtype, None)
        return mll.eval()


@DrawMatheronPaths.register(Surrogate)
def _draw_paths(model: Surrogate, *, sample_shape: torch.Size, **_: Any) -> SurrogatePaths:
    shape = torch.Size([*sample_shape, *model.batch_shape])
    fitted, dtype = model._fitted, model._widened(torch.float32)
    return SurrogatePaths(fitted.coordinates, model._averages, shape, fitted.scales, dtype)
