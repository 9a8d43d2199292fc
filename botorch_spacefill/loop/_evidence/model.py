"""The surrogate of a log-likelihood: its shape, its support, and the points that it asks for."""

import math

import numpy as np
import torch
from torch import Tensor

from ..._utils.inputs import to_array
from ..._utils.random import sobol
from ...models._fitting.weighing import MAX_FITTED, most_fitted
from .modes import ModeSearch, points_around, undersampled_modes
from .prior import ReparametrisedPrior
from .support import SupportClassifier
from .trend import NO_TREND, Component, Trend, fit_trends, typical_depth
from .trend_gp import TrendGP

# Each pair gives the standard deviations of the lower confidence bound, and those over which the
# edge of the support is blurred. An estimate should count only the mass that the values show,
# while a new point should bisect the edge.
_FOR_ESTIMATE, _FOR_ACQUISITION = (1.5, 1.0), (0.5, 0.4)

# These widths of the warp are in units of the scale. The wide one leaves the peak as it is. The
# narrow one suits a likelihood that falls off a cliff on some sides, and is used without a trend.
_WIDE_WARP, _NARROW_WARP = 2.0, 0.4
# The best value is still rising if this last share of the points has raised it by this gain.
_RECENT_SHARE, _RISING_GAIN = 0.25, 1.0
_STEP_LENGTHS = 1.0, 0.4, 2.5  # The best point's last move is continued by these multiples of it.
_LEAST_PROBABILITY = 0.1  # A peak that is less likely to have a finite value is not visited.
_NEGLIGIBLE_DEPTH = 3  # A component that is lower by so many typical depths is not visited.
_COMPONENT_POINTS, _SEARCH_STARTS = 256, 300
_BLOCK_POINTS = 4096


class LikelihoodModel:
    """The model depends on the data alone. Its values are relative to `top`, the best one seen.

    Attributes:
        best: The points with finite values, the best first.
        candidates: GPs with different trends, the best first.
        losses: How much worse each candidate predicts than the first, in log probability.
        support: The classifier of finite values; None if all the values are finite.
        unvisited_peaks: The maxima of the trend's components that rise far above any value seen on
            them. The candidates leave such a component out, unless it holds the best point.
        undersampled: If there are several modes, the standardised points of each that has too few.
        extrapolations: Points that continue the best point's last move, if its value is rising.
        possible_rise: How far the best value may yet rise, if there are extrapolations or unvisited
            peaks. It is the larger of the recent gain and the trend's height within the prior.
    """

    def __init__(self, prior: ReparametrisedPrior, X: Tensor, Y: Tensor, noisy: bool) -> None:
        self.prior, self.top, is_possible = prior, float(Y.max()), Y.isfinite()
        order = Y.argsort(descending=True, stable=True)[: int(is_possible.sum())]
        self.best, y = X[order], (Y[order] - self.top).clamp_min(-1e100)
        U, k = prior.standard(self.best), prior.dim
        first, *richer = fit_trends(to_array(U), to_array(y))
        peaks, height, trend, kept = self._split_off_unvisited([first, *richer][-1], U, y)
        self._values, self._trend = (X, Y), trend
        self.extrapolations, gain = self._extrapolate(X, Y)

        # Of very many points, the best half is kept, and an even share of the rest. The fit must
        # not thin them any further, since each point has a noise of its own.
        rows, half = kept.nonzero()[:, 0], most_fitted(k) // 2
        rows = torch.cat([rows[:half], rows[half :: -(-max(len(rows) - half, 1) // half)]])
        U, y, trends = U[rows], y[rows], [first, trend] if richer else [first]
        self.candidates, self.losses = _ranked_candidates(trends, U, y, noisy)
        self.undersampled = undersampled_modes(self.candidates[0], U, y)

        self.support = None
        if not is_possible.all():
            V = self._whiten(X)
            near = V.norm(dim=1).argsort()[:MAX_FITTED]
            self.support = SupportClassifier(V[near], is_possible[near])
            log_probabilities = self.support.log_probability(self._whiten(peaks))
            peaks = peaks[log_probabilities > math.log(_LEAST_PROBABILITY)]
        self.unvisited_peaks = peaks
        self.possible_rise = max(gain, height) if len(self.extrapolations) or len(peaks) else 0.0

    def _whiten(self, X: Tensor) -> Tensor:
        return self.candidates[0].whiten(self.prior.standard(X))

    def clusters(self) -> list[Tensor]:
        """Return sets of raw points around which the posterior may lie."""
        return [*map(self._sample_of, self._trend.components), self.best[: 2 * self.prior.dim + 4]]

    def secondary_peaks(self) -> Tensor:
        """Return the maxima of the lower components that have no point near them.

        A component that was fitted to its slopes alone may be too low, so it is visited once.
        """
        seen, k = to_array(self.prior.standard(self.best)), self.prior.dim
        lowest = -_NEGLIGIBLE_DEPTH * typical_depth(k)
        U = [
            component.centre
            for component in self._trend.components
            if lowest < component.height < -1 and component(seen).max() < component.height - 0.5
        ]
        return self.prior.feasible(self.prior.raw(self.best.new_tensor(np.reshape(U, (-1, k)))))

    def around_undersampled(self, count: int, seed: int) -> Tensor:
        """Return up to `count` feasible points around the highest mode that has too few."""
        if not self.undersampled or not count:
            return self.best[:0]
        U = points_around(self.undersampled[0], count, self.candidates[0].whitening, seed)
        return self.prior.feasible(self.prior.raw(U))

    def search_for_modes(self, count: int, unseen: Tensor, seed: int) -> Tensor:
        """Return up to `count` feasible points where other modes may lie.

        They keep away from the `unseen` points, which are pending or have failed.
        """
        prior, (X, Y) = self.prior, self._values
        if prior.chart is None or not count:
            return X[:0]
        U = prior.standard(torch.cat([X, unseen]))
        depths = torch.nn.functional.pad(self.top - Y, (0, len(unseen)), value=math.inf)
        good = prior.standard(self.best[: int((depths < typical_depth(prior.dim)).sum())])
        _, firsts = np.unique(self._trend.assign(to_array(good)), return_index=True)

        def feasible(U: Tensor) -> Tensor:
            return prior.standard(prior.feasible(prior.raw(U)))

        starts = prior.standard(prior.sample.roll(-len(U) * _SEARCH_STARTS, 0)[:_SEARCH_STARTS])
        found = ModeSearch(U, depths, good[firsts.tolist()]).propose(count, starts, feasible, seed)
        return prior.feasible(prior.raw(found))

    def _sample_of(self, component: Component) -> Tensor:
        """Return raw points that follow a component times a wide normal prior, the mode first."""
        precision = component.factor @ component.factor.T
        values, vectors = np.linalg.eigh(precision)
        values, shares = values.clip(0) + 1 / 4, values.clip(0) / (values.clip(0) + 1 / 4)
        scores = torch.special.ndtri(sobol(_COMPONENT_POINTS, len(values), 0)).numpy()
        scores[0] = 0
        U = (component.centre @ vectors * shares + scores / values**0.5) @ vectors.T
        return self.prior.raw(self.best.new_tensor(U.clip(-50, 50)))

    def _split_off_unvisited(
        self, trend: Trend, U: Tensor, y: Tensor
    ) -> tuple[Tensor, float, Trend, Tensor]:
        """Return the unvisited peaks, the trend's height, and the other components and points."""
        prior, depth, labels = self.prior, typical_depth(self.prior.dim), trend.assign(to_array(U))
        near = prior.feasible(torch.cat(list(map(self._sample_of, trend.components))))
        X = torch.cat([near, prior.sample])
        trials, peaks, visited = to_array(prior.standard(X)), [], []
        for label, component in enumerate(trend.components):
            values, best = component(trials), to_array(y)[labels == label].max(initial=-np.inf)
            if is_unvisited := values.max() > max(best + depth / 2, -2 * depth):
                peaks.append(int(values.argmax()))
            if label == labels[0] or not is_unvisited:
                visited.append(label)
        kept = torch.as_tensor(np.isin(labels, visited), device=y.device) | (y > -depth)
        rest = trend._replace(components=[trend.components[label] for label in visited])
        return X[peaks], float(trend(trials).max()), rest, kept

    def _extrapolate(self, X: Tensor, Y: Tensor) -> tuple[Tensor, float]:
        """Return the `extrapolations`, and the recent gain in the best value."""
        earlier = Y[: math.ceil((1 - _RECENT_SHARE) * len(Y))]
        if not _RISING_GAIN < (gain := self.top - float(earlier.max())) < math.inf:
            return X[:0], 0.0
        old, new = self.prior.standard(torch.stack([X[earlier.argmax()], self.best[0]]))
        U = new + X.new_tensor(_STEP_LENGTHS)[:, None] * (new - old)
        return self.prior.feasible(self.prior.raw(U)), gain

    def is_nearest(self, failed: Tensor, X: Tensor) -> Tensor:
        """Return which of X lie nearer to a failed point than to any point that has a value."""
        known = self._values[0]
        distances = torch.cdist(self._whiten(X), self._whiten(torch.cat([known, failed])))
        return distances.argmin(1) >= len(known)

    def penalty(self, X: Tensor) -> Tensor:
        """Return how far the lower confidence bound in `log_density` lies below the mean."""
        U, best = self.prior.standard(X), self.candidates[0]
        return best.lower_bound(U, 0.0) - best.lower_bound(U, _FOR_ESTIMATE[0])

    def log_density(self, X: Tensor, candidate: int = 0, for_acquisition: bool = False) -> Tensor:
        """Return the logarithm of the likelihood that the estimate integrates.

        The bound is less strict `for_acquisition`, where an overshoot costs only an evaluation.
        """
        deviations, ramp = _FOR_ACQUISITION if for_acquisition else _FOR_ESTIMATE

        def block(U: Tensor) -> Tensor:
            values = self.candidates[candidate].lower_bound(U, deviations, for_acquisition)
            if self.support is None:
                return values
            return values + self.support.log_probability(self.candidates[0].whiten(U), ramp)

        return torch.cat(list(map(block, self.prior.standard(X).split(_BLOCK_POINTS))))


def _ranked_candidates(
    trends: list[Trend], U: Tensor, y: Tensor, noisy: bool
) -> tuple[list[TrendGP], list[float]]:
    """Fit a GP without a trend and a GP for each trend. Return them in order, with their losses."""
    k = U.shape[1]
    # Early in a run even the best points lie far below the peak, and the scale must reach them.
    scale = max(typical_depth(k), -float(y[: 2 * k + 2][-1]) / 2)
    flat = TrendGP(NO_TREND, U, y, scale, _NARROW_WARP, noisy)
    shaped = [TrendGP(trend, U, y, scale, _WIDE_WARP, noisy) for trend in trends]
    # A trend with as many parameters as values fits them whatever they are, so its lead is void.
    losses = [(each.loss - flat.loss) * each.free_share for each in shaped]
    ranked = sorted(zip([0.0, *losses], [flat, *shaped], strict=True), key=lambda pair: pair[0])
    return [gp for _, gp in ranked], [loss - ranked[0][0] for loss, _ in ranked]
